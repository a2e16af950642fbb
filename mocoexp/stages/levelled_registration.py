"""Registration of states that differ in overall brightness."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor

from mocoexp.registration.base import Registration
from mocoexp.stages.registration import RegistrationStage


class LevelledRegistrationStage(RegistrationStage):
    """level: first bring each state to the reference's brightness.

    Squared differences otherwise make up for a darker state by folding dark tissue over bright.
    """

    def __init__(self, registration: Registration, level: bool = True, **options: Any) -> None:
        super().__init__(partial(_levelled, registration) if level else registration, **options)


def level_brightness(reference: Tensor, images: Tensor) -> Tensor:
    """Magnitudes (B, *matrix), each divided by its median ratio to the reference's bright voxels.

    Unlike a ratio of means, this ignores the few voxels that motion brings in or takes away.
    """
    is_bright = reference > reference.mean()
    if not is_bright.any():
        return images
    gains = (images[:, is_bright] / reference[is_bright]).median(1).values
    return images / gains.where(gains > 0, 1).reshape(-1, *[1] * reference.ndim)


def _levelled(
    registration: Registration, reference: Tensor, images: Tensor, generator: torch.Generator
) -> Tensor:
    return registration(reference, level_brightness(reference, images), generator)
