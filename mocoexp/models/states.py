"""Dense images and fields for a few states, with a schedule of when each is shown."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from mocoexp.models.movie import ImageModel, MotionModel
from mocoexp.models.schedule import state_at


def step_at(times: Tensor, n_steps: int, steps_per_frame: int = 1) -> Tensor:
    """The index of the time step that holds each time, which is in frames."""
    return (times * steps_per_frame).long().clamp(0, n_steps - 1)


class StaticImage(ImageModel, kind="static_image"):
    """One complex image, of shape `matrix`, for all time."""

    def __init__(self, image: Tensor) -> None:
        super().__init__()
        self.matrix = tuple(image.shape)
        self.image = nn.Parameter(torch.view_as_real(image.resolve_conj()).clone())

    def settings(self) -> dict[str, Any]:
        return {"image": torch.view_as_complex(self.image)}

    def forward(self, times: Tensor) -> Tensor:
        return torch.view_as_complex(self.image)[None]


class StateImages(ImageModel, kind="state_images"):
    """images: (states, *matrix) complex. state_of_frame: as in `models.schedule`."""

    state_of_frame: Tensor

    def __init__(self, images: Tensor, state_of_frame: Tensor) -> None:
        super().__init__()
        self.matrix = tuple(images.shape[1:])
        self.images = nn.Parameter(torch.view_as_real(images.resolve_conj()).clone())
        self.register_buffer("state_of_frame", state_of_frame.to(images.device))

    def settings(self) -> dict[str, Any]:
        return {"images": torch.view_as_complex(self.images), "state_of_frame": self.state_of_frame}

    def forward(self, times: Tensor) -> Tensor:
        return torch.view_as_complex(self.images)[state_at(self.state_of_frame, times)]


class StateFields(MotionModel, kind="state_fields"):
    """fields: (states, D, *grid), in fields of view. state_of_frame: as in `models.schedule`."""

    fields: Tensor
    state_of_frame: Tensor

    def __init__(self, fields: Tensor, state_of_frame: Tensor) -> None:
        super().__init__()
        self.grid = tuple(fields.shape[2:])
        self.register_buffer("fields", fields)
        self.register_buffer("state_of_frame", state_of_frame.to(fields.device))

    def settings(self) -> dict[str, Any]:
        return {"fields": self.fields, "state_of_frame": self.state_of_frame}

    def forward(self, times: Tensor) -> Tensor:
        return self.fields[state_at(self.state_of_frame, times)]
