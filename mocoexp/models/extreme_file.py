"""Extreme MRI's own result file, with its factors L_j and R_j."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mocoexp.data.atomic import atomic_path
from mocoexp.data.geometry import Geometry
from mocoexp.data.readers.common import limits
from mocoexp.data.readers.common.stored import InHdf5, open_hdf5
from mocoexp.data.writers.hdf5 import create_hdf5
from mocoexp.errors import InputError
from mocoexp.models.movie import ImageModel, Movie
from mocoexp.operators.blocks import BlockLayout, overlap_add

DATA_FORMAT = "multi_scale_low_rank"
Factors = Sequence[tuple[Tensor, Tensor]]


class FileLayout(BlockLayout):
    """Blocks exactly as the file has them: an odd width stays odd, and every edge is tapered."""

    def __init__(self, matrix: Sequence[int], width: int) -> None:
        self.matrix, self.width, self.taper_edges = tuple(matrix), width, True
        self.block = tuple(min(width, n) for n in matrix)
        self.stride = tuple((b + 1) // 2 for b in self.block)
        sizes = zip(matrix, self.block, self.stride, strict=True)
        self.count = tuple(math.ceil((n - b + s) / s) for n, b, s in sizes)

    def axis_windows(self, device: torch.device | None = None) -> list[Tensor]:
        return [
            torch.sin(math.pi * torch.arange(b, device=device) / max(b - b % 2, 1))
            .abs()
            .expand(n, b)
            for n, b in zip(self.count, self.block, strict=True)
        ]


class ExtremeImages(ImageModel, kind="extreme_file"):
    """The frames of such a file. factors: L_j (*count, *block) and R_j (T, *count, 1, ...)."""

    def __init__(self, matrix: Sequence[int], **factors: Tensor) -> None:
        super().__init__()
        self.matrix = tuple(matrix)
        for name, factor in factors.items():
            self.register_buffer(name, factor)

    def settings(self) -> dict[str, Any]:
        return {"matrix": self.matrix, **dict(self.named_buffers())}

    def extreme_factors(self) -> Factors:
        factors = dict(self.named_buffers())
        return [(factors[f"L_{j}"], factors[f"R_{j}"]) for j in range(len(factors) // 2)]

    def forward(self, times: Tensor) -> Tensor:
        images = torch.zeros((), device=times.device)
        for spatial, temporal in self.extreme_factors():
            layout = FileLayout(self.matrix, max(spatial.shape[len(self.matrix) :]))
            weights = temporal[times.long().clamp(0, len(temporal) - 1)]
            images = images + overlap_add(spatial * layout.window(times.device) * weights, layout)
        return images


def is_extreme_file(path: str | Path) -> bool:
    try:
        with open_hdf5(Path(path)) as file:
            return "L_0" in file and "shape" in file
    except OSError:
        return False


def read_extreme_file(path: str | Path) -> tuple[Movie, Geometry]:
    """The file holds no frame time, and a voxel size only if its `res` is not all ones."""
    path = Path(path)
    with limits.refusing_damage(path), open_hdf5(path) as file:
        n_frames, *matrix = (int(size) for size in InHdf5.of(file["shape"], path).load())
        if len(matrix) not in (2, 3) or min(n_frames, *matrix) < 1:
            raise ValueError(f"its shape is {[n_frames, *matrix]}")
        limits.check_matrix(matrix)
        factors = {}
        for j in range(max(1, int(file.attrs["J"]))):
            spatial, temporal = (InHdf5.of(file[f"{name}_{j}"], path) for name in "LR")
            layout = FileLayout(matrix, max(spatial.shape[len(matrix) :]))
            wanted = (*layout.count, *layout.block), (n_frames, *layout.count, *[1] * len(matrix))
            if (spatial.shape, temporal.shape) != wanted:
                raise InputError(
                    f"The sizes of {spatial} and {temporal} in {path} disagree with its "
                    f"{n_frames} frames of {matrix}. Save the reconstruction again."
                )
            for stored in (spatial, temporal):
                factors[stored.name] = torch.from_numpy(
                    stored.load().astype(np.complex64, copy=False)
                )
        res = InHdf5.of(file["res"], path).load() if "res" in file else np.ones(0)
    is_known = res.shape == (len(matrix),) and np.all(res > 0) and np.any(res != 1)
    geometry = Geometry(tuple(matrix), n_frames, tuple(res.tolist()) if is_known else None)
    return Movie(n_frames, ExtremeImages(matrix, **factors)), geometry


def write_extreme_file(path: str | Path, movie: Movie, geometry: Geometry) -> None:
    """Write a movie that is multi-scale low rank and nothing more; refuse any other."""
    factors = _plain_factors(movie, geometry)
    with atomic_path(path) as temporary, create_hdf5(temporary) as file:
        file.attrs["data_format"] = DATA_FORMAT
        file.attrs["J"] = len(factors)
        file["shape"] = (geometry.n_frames, *geometry.matrix)
        file["res"] = geometry.voxel_mm or (1,) * len(geometry.matrix)
        for j, pair in enumerate(factors):
            for name, factor in zip("LR", pair, strict=True):
                file[f"{name}_{j}"] = factor.detach().cpu().resolve_conj().numpy()


def _plain_factors(movie: Movie, geometry: Geometry) -> Factors:
    get_factors = getattr(movie.images, "extreme_factors", None)
    if movie.motion is not None:
        obstacle = "has motion fields"
    elif get_factors is None:
        obstacle = "is another kind of model"
    elif movie.shading is not None or movie.order != 1 or movie.images.matrix != geometry.matrix:
        obstacle = "is resampled or shaded after its blocks are summed"
    else:
        factors = get_factors()
        if all(len(temporal) == geometry.n_frames for _, temporal in factors):
            return factors
        obstacle = "does not have one set of factors a frame"
    raise InputError(
        "Extreme MRI's file holds multi-scale low-rank images and nothing else, and this result "
        f"{obstacle}. Export frames or nifti instead, or run method=extreme_mri."
    )
