"""What a stage expects of an image registration."""

from __future__ import annotations

from typing import Protocol

import torch
from torch import Tensor


class Registration(Protocol):
    def __call__(self, reference: Tensor, images: Tensor, generator: torch.Generator) -> Tensor:
        """Fields (B, D, *grid), in fields of view, with images_b(x) ≈ reference(x + field_b(x)).

        reference (*matrix) and images (B, *matrix) are magnitudes, about 1 in bright tissue.
        Neighbours in the batch are neighbours in breathing or in time.
        """
        ...
