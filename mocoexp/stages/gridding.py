"""The density-weighted adjoint of all readouts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from mocoexp.models.movie import Movie
from mocoexp.models.states import StaticImage
from mocoexp.models.storage import Storable
from mocoexp.stages.base import Stage


class GriddingStage(Stage):
    """x = AᴴWy: one image for the whole scan, blurred by whatever moved."""

    def __init__(self) -> None:
        super().__init__(epochs=1)

    def build(self, inputs: Mapping[str, Any]) -> None:
        self.image = StaticImage(torch.zeros(self.data.matrix, dtype=torch.complex64))

    @torch.no_grad()
    def training_step(self, batch: Tensor, index: int) -> None:
        self.image.image.copy_(torch.view_as_real(self.data.gridded()))

    def outputs(self) -> dict[str, Storable]:
        return {"movie": Movie(self.data.n_frames, self.image)}
