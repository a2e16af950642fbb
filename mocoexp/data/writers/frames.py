"""Every frame of a reconstruction in one HDF5 file."""

from __future__ import annotations

from pathlib import Path
from typing import Protocol

import numpy as np

from mocoexp.data.atomic import atomic_path
from mocoexp.data.geometry import Geometry
from mocoexp.data.writers.hdf5 import create_hdf5

FORMAT_VERSION = 1


class FrameSource(Protocol):
    """Frames that are computed when asked for, so that a writer holds one at a time."""

    @property
    def geometry(self) -> Geometry: ...

    def __len__(self) -> int: ...

    def __getitem__(self, frame: int, /) -> np.ndarray:
        """(*matrix) complex."""
        ...

    def displacement(self, frame: int, /) -> np.ndarray | None:
        """(D, *matrix) voxels, with frame(x) = template(x + displacement(x)); None if no motion."""
        ...


def write_frames(path: str | Path, series: FrameSource) -> None:
    """Write `images` (T, *matrix) and, where there is motion, `displacement` (T, D, *matrix)."""
    geometry = series.geometry
    with atomic_path(path) as temporary, create_hdf5(temporary) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        for name in ("voxel_mm", "frame_s"):
            if getattr(geometry, name) is not None:
                file.attrs[name] = getattr(geometry, name)
        images = file.create_dataset("images", (len(series), *geometry.matrix), np.complex64)
        for frame in range(len(series)):
            images[frame] = series[frame]
            field = series.displacement(frame)
            if field is not None:
                fields = file.require_dataset("displacement", (len(series), *field.shape), "f4")
                fields[frame] = field
