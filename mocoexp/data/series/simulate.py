"""A simulated scan of a series of images: real anatomy and motion, with a known truth."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import torch
from torch import Tensor

from mocoexp.constraints import (
    ArgumentsOf,
    Count,
    Index,
    Length,
    NonNegative,
    Positive,
    Range,
    checked,
)
from mocoexp.data.phantom.acquiring import (
    DEFAULT_FRAME_S,
    SIMULATION_FINENESS,
    Scanner,
    default_tr_s,
)
from mocoexp.data.phantom.flaws import Flaws
from mocoexp.data.phantom.scanner import Readout
from mocoexp.data.scan import ArrayReadouts, Scan, Truth
from mocoexp.data.series.files import read_series
from mocoexp.data.series.images import ImageSeries
from mocoexp.errors import InputError
from mocoexp.operators.grids import resize_fourier

SMALLEST_SIDE = 8
AIR_HU = -1000.0
BRIGHT_PERCENTILE = 99
N_PROBED_IMAGES = 16
# How often within an image's interval the scanner looks, when readouts do not keep step with it.
LOOKS_PER_INTERVAL = 4

Matrix = Annotated[Sequence[Annotated[int, Range(SMALLEST_SIDE)]], Length(2, 3)]


@checked("dataset")
def scan_series(
    path: str | Path,
    *,
    time_axis: int = 0,
    interval_s: Positive | None = None,
    image_mm: Positive | Annotated[Sequence[Positive], Length(2, 3)] | None = None,
    background: float | None = None,
    margin: Annotated[float, Range(0, 1)] = 0.05,
    duration_s: Positive | None = None,
    repeat: Literal["mirror", "loop"] = "mirror",
    blend: bool = False,
    matrix: Matrix | None = None,
    tr_s: Positive | None = None,
    frames: Count | None = None,
    frame_s: Positive | None = None,
    coils: Count = 4,
    readout: Readout = "diameter",
    noise: NonNegative = 0.02,
    seed: Index = 0,
    flaws: Annotated[Mapping[str, Any], ArgumentsOf(Flaws)] | None = None,
) -> Scan:
    """Simulate a scan of the images in `path`. conf/dataset/series.yaml describes the keys."""
    series = _described(read_series(Path(path), time_axis), interval_s, image_mm)
    interval_s = series.interval_s or duration_s or DEFAULT_FRAME_S
    sizes = np.array(series.images.shape[1:])
    padding = np.ceil(margin * sizes).astype(int)
    padded = sizes + 2 * padding
    matrix, notes = _matrix_for(padded, matrix)

    usual_tr_s = default_tr_s(matrix, readout)
    tr_s = tr_s or interval_s / max(1, round(interval_s / usual_tr_s))
    n_readouts = max(1, round((duration_s or len(series.images) * interval_s) / tr_s))
    n_frames = frames or max(1, n_readouts // max(1, round((frame_s or DEFAULT_FRAME_S) / tr_s)))
    if n_frames > n_readouts:
        raise InputError(
            f"The scan has {n_readouts} readouts, too few for {n_frames} frames. "
            "Ask for fewer frames, a longer dataset.duration_s or a shorter dataset.tr_s."
        )

    scanner = Scanner(matrix, readout, coils, noise, Flaws.checked(flaws, len(matrix)), tr_s)
    film = _Film(series.images, background, padding, scanner.fine_matrix, repeat)
    keeps_step = not blend and math.isclose(interval_s / tr_s, round(interval_s / tr_s))
    kspace, trajectory, images = scanner.acquire(
        lambda _, time_s: film.at(time_s / interval_s, blend),
        n_readouts,
        n_frames,
        interval_s / (1 if keeps_step else LOOKS_PER_INTERVAL),
        np.random.default_rng(seed).spawn(3),
    )
    scan = Scan(
        ArrayReadouts(kspace),
        trajectory,
        matrix,
        matrix_is_fixed=True,
        n_frames=n_frames,
        tr_s=tr_s,
        truth=Truth(images),
        notes=(*series.notes, *film.notes, *notes),
    )
    return _placed(scan, series, padded)


class _Film:
    """The images as signal on the scanner's fine grid, with bright tissue at 1."""

    def __init__(
        self,
        images: np.ndarray,
        background: float | None,
        padding: np.ndarray,
        grid: tuple[int, ...],
        repeat: str,
    ) -> None:
        self.images, self.padding, self.grid, self.repeat = images, padding, grid, repeat
        probe = _real(images[:: math.ceil(len(images) / N_PROBED_IMAGES)])
        self.notes: tuple[str, ...] = ()
        if background is None and probe.min() < AIR_HU / 2:
            background = AIR_HU
            self.notes = (f"The values look like CT's, so air is {AIR_HU:g} (dataset.background).",)
        self.background = background or 0.0
        signal = probe[probe > self.background] - self.background
        if not signal.size:
            raise InputError(
                f"No value of the images lies above the background, {self.background}."
            )
        self.bright = float(np.percentile(signal, BRIGHT_PERCENTILE))
        self._signal = functools.lru_cache(2)(self._on_grid)

    def at(self, time: float, blend: bool) -> Tensor:
        """(voxels,) at a time in intervals, where image i lasts from i to i + 1."""
        if not blend:
            return self._signal(self._number(math.floor(time)))
        earlier, share = divmod(max(0.0, time - 0.5), 1)
        first, second = (self._signal(self._number(int(earlier) + step)) for step in (0, 1))
        return first.lerp(second, share)

    def _number(self, count: int) -> int:
        if self.repeat == "loop":
            return count % len(self.images)
        period = max(1, 2 * len(self.images) - 2)
        return min(count % period, -count % period)

    def _on_grid(self, number: int) -> Tensor:
        signal = (_real(self.images[number]) - self.background).clip(min=0) / self.bright
        padded = np.pad(signal, [(width, width) for width in self.padding])
        return resize_fourier(
            torch.from_numpy(padded.astype(np.complex64)), self.grid
        ).real.flatten()


def _real(values: np.ndarray) -> np.ndarray:
    """Complex images count by their magnitude."""
    values = np.asarray(np.abs(values) if np.iscomplexobj(values) else values, np.float32)
    if not np.isfinite(values).all():
        raise InputError("The images hold NaN or infinite values. Set those to the background's.")
    return values


def _described(
    series: ImageSeries, interval_s: float | None, image_mm: float | Sequence[float] | None
) -> ImageSeries:
    """With the user's figures in place of the file's, and a volume's head-to-foot axis first."""
    n_times, *sizes = series.images.shape
    if image_mm is not None:
        if np.size(image_mm) not in (1, len(sizes)):
            raise InputError(f"dataset.image_mm needs one size, or one for each axis of {sizes}.")
        series = dataclasses.replace(series, voxel_mm=np.broadcast_to(image_mm, len(sizes)))
    series = dataclasses.replace(series, interval_s=interval_s or series.interval_s)
    if series.interval_s is None and n_times > 1:
        raise InputError(
            "The images do not say how far apart in time they are. Give dataset.interval_s."
        )
    if min(sizes) < SMALLEST_SIDE:
        raise InputError(
            f"The images are {sizes}, and each side needs {SMALLEST_SIDE} voxels. Save one slice, "
            "or check dataset.time_axis."
        )
    if len(sizes) == 3 and series.directions is not None:
        upright = int(np.abs(series.directions[:, 2]).argmax())
        return series.along([upright, *(axis for axis in range(3) if axis != upright)])
    return series


def _matrix_for(
    padded: np.ndarray, matrix: Sequence[int] | None
) -> tuple[tuple[int, ...], tuple[str, ...]]:
    """The reconstruction's matrix, and a note if the images are not clearly finer than it."""
    finest = [max(SMALLEST_SIDE, 2 * round(n / SIMULATION_FINENESS / 2)) for n in padded]
    if matrix is None:
        return tuple(finest), ()
    if len(matrix) != len(padded):
        raise InputError(f"dataset.matrix needs {len(padded)} sizes, as the images have.")
    note = (
        f"The images hold too little detail for a matrix above {finest}, so the scan is smoother "
        "than a real one (dataset.matrix)."
    )
    return tuple(matrix), (note,) * bool(np.any(np.greater(matrix, finest)))


def _placed(scan: Scan, series: ImageSeries, padded: np.ndarray) -> Scan:
    """The scan with what the series knows of its voxel size, orientation and position."""
    if series.voxel_mm is None:
        return scan
    voxel_mm = series.voxel_mm * padded / scan.matrix
    scan = dataclasses.replace(scan, voxel_mm=tuple(voxel_mm.tolist()))
    if series.directions is None:
        return scan
    scan = dataclasses.replace(scan, directions=tuple(map(tuple, series.directions.tolist())))
    if series.first_mm is None:
        return scan
    middle = np.array(series.images.shape[1:]) // 2
    centre_mm = series.first_mm + (middle * series.voxel_mm) @ series.directions
    return dataclasses.replace(scan, centre_mm=tuple(centre_mm.tolist()))
