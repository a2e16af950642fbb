"""A series that was reconstructed elsewhere."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mocoexp.constraints import checked
from mocoexp.errors import InputError
from mocoexp.models.aligned_states import ExternalMovie
from mocoexp.models.states import StateFields, StateImages, StaticImage
from mocoexp.models.storage import Storable
from mocoexp.prepare.sizes import Sizes, image_bytes
from mocoexp.stages.base import Stage
from mocoexp.stages.outside.matching import match
from mocoexp.stages.outside.series_file import SeriesFile


class ExternalStage(Stage):
    """images, fields: FILE or FILE:VARIABLE. The fields only describe the frames' motion."""

    @checked
    def __init__(self, images: str | None, fields: str | None = None) -> None:
        super().__init__()
        if images is None:
            raise InputError("method=external needs the series. Add method.images=FILE.")
        self.images = SeriesFile(images, "images")
        self.fields = self.images if fields is None else SeriesFile(fields, "fields")

    def input_files(self) -> list[Path]:
        return [*self.images.files, *self.fields.files]

    def build(self, inputs: Mapping[str, Any]) -> None:
        n_frames, matrix = self.data.n_frames, self.data.matrix
        images = as_images(self.images.images(n_frames, matrix), str(self.images.path))
        self.doubts = match(images, self.data)
        motion = None
        if (fields := self.fields.fields(n_frames, matrix)) is not None:
            if not np.isfinite(fields).all():
                raise InputError(f"The fields in {self.fields.path} hold NaN or infinity.")
            sides = np.reshape(matrix, (-1, *[1] * len(matrix)))
            in_fovs = np.divide(fields, sides, dtype=np.float32, order="C")
            motion = StateFields(torch.from_numpy(in_fovs), torch.arange(n_frames))
        self.movie = ExternalMovie(n_frames, as_model(images), motion)

    def footprint(self, sizes: Sizes) -> float:
        return series_bytes(sizes, copies=3)

    def outputs(self) -> dict[str, Storable]:
        return {"movie": self.movie}

    def warnings(self) -> list[str]:
        return self.doubts

    def to(self, *arguments: Any, **options: Any) -> ExternalStage:
        """There is nothing to fit, so a GPU is spared the series."""
        return self


def as_images(values: np.ndarray, source: str) -> Tensor:
    """A complex64 copy, rescaled if its squares would not be safe in single precision."""
    peak = float(np.max([np.abs(image).max() for image in values]))
    if not 0 < peak < np.inf:
        raise InputError(f"The series from {source} is all zeros, or holds NaN or infinity.")
    values = values if 1e-6 < peak < 1e6 else values / peak
    return torch.from_numpy(np.array(values, np.complex64, order="C"))


def as_model(images: Tensor) -> StaticImage | StateImages:
    if len(images) == 1:
        return StaticImage(images[0])
    return StateImages(images, torch.arange(len(images)))


def series_bytes(sizes: Sizes, copies: int) -> float:
    """Another program's series is held whole, and in the CPU's memory."""
    held = copies * sizes.n_frames * image_bytes(sizes.matrix)
    return sizes.data_bytes(sizes.matrix) + held * sizes.on_cpu
