"""The built-in phantom: a scan of a breathing thorax, with its truth."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from mocoexp.data.phantom.acquiring import (
    DEFAULT_FRAME_S,
    SIMULATION_FINENESS,
    Scanner,
    default_tr_s,
)
from mocoexp.data.phantom.anatomy import REFERENCE_FIELD_MM, WEIGHTINGS
from mocoexp.data.phantom.flaws import Flaws
from mocoexp.data.phantom.physiology import Physiology
from mocoexp.data.phantom.scanner import READOUTS
from mocoexp.data.phantom.thorax import Thorax
from mocoexp.data.scan import ArrayReadouts, Scan, Truth
from mocoexp.errors import InputError

DEFAULT_N_FRAMES = 60
# Tissue is painted on a finer grid than the one that k-space comes from.
PAINTING_FINENESS = 2.5
MAY_BE_NULL = ("frames", "frame_s", "duration_s", "tr_s", "step_s")
DIRECTIONS = ((0.0, 0.0, -1.0), (0.0, 1.0, 0.0), (1.0, 0.0, 0.0))


def make_phantom(
    matrix: Sequence[int] = (48, 36, 40),
    frames: int | None = None,
    frame_s: float | None = None,
    coils: int = 4,
    seed: int = 0,
    *,
    duration_s: float | None = None,
    tr_s: float | None = None,
    voxel_mm: float | Sequence[float] | None = None,
    readout: str = "centre_out",
    noise: float = 0.02,
    breathing_mm: float = 18.0,
    irregularity: float = 1.0,
    bulk_moves: int = 0,
    heartbeat: bool = False,
    uptake: bool = False,
    weighting: str = "ute",
    step_s: float | None = None,
    flaws: Mapping[str, Any] | None = None,
) -> Scan:
    """Simulate a scan, in 2D when `matrix` has two sizes. conf/dataset/phantom.yaml has the keys.

    With `duration_s`, either `frames` or `frame_s` only divides the scan, and leaves its k-space
    as it is. Without it, or with both, the scan lasts frames x frame_s (by default 60 x 0.5 s).
    """
    matrix, voxel_size = _checked_grid(matrix, voxel_mm)
    _check_choice("readout", readout, READOUTS)
    scanner_flaws = Flaws.checked(flaws, len(matrix))
    _check_choice("weighting", weighting, tuple(WEIGHTINGS))
    _check_choice("heartbeat", heartbeat, (True, False))
    _check_choice("uptake", uptake, (True, False))
    _check_numbers(Integral, 1, math.inf, frames=frames, coils=coils)
    _check_numbers(Integral, 0, math.inf, seed=seed, bulk_moves=bulk_moves)
    _check_numbers(
        Real, 1e-4, 1e4, frame_s=frame_s, duration_s=duration_s, tr_s=tr_s, step_s=step_s
    )
    _check_numbers(Real, 0, 2, irregularity=irregularity, noise=noise)
    _check_numbers(Real, 0, 0.15 * matrix[0] * voxel_size[0], breathing_mm=breathing_mm)

    length_s = frame_s or DEFAULT_FRAME_S
    if duration_s is None or (frames and frame_s):
        frames = frames or DEFAULT_N_FRAMES
        duration_s = frames * length_s
        tr_s = tr_s or length_s / max(1, round(length_s / default_tr_s(matrix, readout)))
    tr_s = tr_s or default_tr_s(matrix, readout)
    n_readouts = max(1, round(duration_s / tr_s))
    n_frames = frames or max(1, n_readouts // max(1, round(length_s / tr_s)))
    if n_frames > n_readouts:
        raise InputError(
            f"The phantom has {n_readouts} readouts, too few for {n_frames} frames. "
            "Ask for fewer frames, a longer dataset.duration_s or a shorter dataset.tr_s."
        )

    streams = np.random.default_rng(seed).spawn(6)
    for_body, for_time, for_coils, for_noise, for_tracks, for_flaws = streams
    physiology = Physiology.draw(for_time, duration_s, irregularity, bulk_moves)
    thorax = Thorax(
        [math.ceil(n * PAINTING_FINENESS) for n in matrix],
        [n * size for n, size in zip(matrix, voxel_size, strict=True)],
        physiology,
        for_body,
        edge=0.8 * PAINTING_FINENESS / SIMULATION_FINENESS,
        breathing_mm=breathing_mm,
        heartbeat=heartbeat,
        uptake=uptake,
        weighting=weighting,
    )
    if not (breathing_mm or bulk_moves or heartbeat or uptake):
        step_s = duration_s
    step_s = step_s or (0.04 if heartbeat else 0.14)
    scanner = Scanner(matrix, readout, coils, noise, scanner_flaws, tr_s)
    kspace, trajectory, images = scanner.acquire(
        thorax.image, n_readouts, n_frames, step_s, (for_coils, for_flaws, for_noise)
    )

    middles_s = (np.arange(n_frames) + 0.5) * (n_readouts // n_frames) * tr_s
    sizes = np.array(matrix, np.float32)[:, None]
    truth = Truth(
        images,
        tracks=thorax.tracks(middles_s, for_tracks).numpy() * sizes + sizes // 2,
        breathing=breathing_mm * physiology.breathing((np.arange(n_readouts) + 0.5) * tr_s),
        heart_hz=physiology.heart_hz if heartbeat else None,
        regions=thorax.regions(),
    )
    return Scan(
        ArrayReadouts(kspace),
        trajectory,
        matrix,
        matrix_is_fixed=True,
        n_frames=n_frames,
        tr_s=tr_s,
        voxel_mm=voxel_size,
        directions=tuple(DIRECTIONS[axis] for axis in thorax.axes),
        truth=truth,
    )


def _checked_grid(
    matrix: Sequence[int], voxel_mm: float | Sequence[float] | None
) -> tuple[tuple[int, ...], tuple[float, ...]]:
    sizes = list(matrix) if isinstance(matrix, Sequence) else []
    if len(sizes) not in (2, 3) or not all(isinstance(n, Integral) and n >= 8 for n in sizes):
        raise InputError(
            f"dataset.matrix is {matrix}. The phantom needs two or three whole sizes of at "
            "least 8, such as [48,36,40]."
        )
    if voxel_mm is None:
        voxel_mm = REFERENCE_FIELD_MM[0] / sizes[0]
    lengths = list(voxel_mm) if isinstance(voxel_mm, Sequence) else [voxel_mm] * len(sizes)
    if len(lengths) != len(sizes) or not all(isinstance(mm, Real) and mm > 0 for mm in lengths):
        raise InputError(
            f"dataset.voxel_mm is {voxel_mm}. Give one positive size, or one per axis."
        )
    return tuple(map(int, sizes)), tuple(map(float, lengths))


def _check_choice(key: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        listed = ", ".join(map(str, choices)).lower()
        raise InputError(f"dataset.{key} is {value!r}. Choose one of: {listed}.")


def _check_numbers(kind: Any, low: float, high: float, **values: Any) -> None:
    for key, value in values.items():
        if (value is not None or key not in MAY_BE_NULL) and not (
            isinstance(value, kind) and low <= value <= high
        ):
            noun = "whole number" if kind is Integral else "number"
            span = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
            raise InputError(f"dataset.{key} is {value!r}. Give a {noun} {span}.")
