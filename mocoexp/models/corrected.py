"""Images plus a low-rank correction that has a value for each time step."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from mocoexp.models.movie import ImageModel
from mocoexp.models.states import step_at


class CorrectedImages(ImageModel, kind="corrected_images"):
    """image(t) = images(t) + Σ courses[step of t] × modes.

    modes: (rank, *matrix, 2), real and imaginary parts. courses: (time steps, rank).
    """

    modes: Tensor
    courses: Tensor

    def __init__(
        self, images: ImageModel, modes: Tensor, courses: Tensor, steps_per_frame: int
    ) -> None:
        super().__init__()
        self.images, self.matrix, self.steps_per_frame = images, images.matrix, steps_per_frame
        self.register_buffer("modes", modes)
        self.register_buffer("courses", courses)

    def settings(self) -> dict[str, Any]:
        names = ("images", "modes", "courses", "steps_per_frame")
        return {name: getattr(self, name) for name in names}

    def forward(self, times: Tensor) -> Tensor:
        courses = self.courses[step_at(times, len(self.courses), self.steps_per_frame)]
        return torch.view_as_complex(torch.tensordot(courses, self.modes, 1)) + self.images(times)
