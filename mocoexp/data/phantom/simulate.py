"""The built-in phantom: a scan of a breathing thorax, with its truth."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np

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
from mocoexp.data.framing import frame_means
from mocoexp.data.phantom.acquiring import (
    DEFAULT_FRAME_S,
    SIMULATION_FINENESS,
    Scanner,
    default_tr_s,
)
from mocoexp.data.phantom.anatomy import REFERENCE_FIELD_MM
from mocoexp.data.phantom.flaws import Flaws
from mocoexp.data.phantom.lesions import LARGEST_MM, PLACES_MM
from mocoexp.data.phantom.lungs import VentilatedThorax
from mocoexp.data.phantom.physiology import FIRST_ARRIVAL, Physiology
from mocoexp.data.phantom.scanner import Readout
from mocoexp.data.phantom.thorax import Thorax
from mocoexp.data.scan import ArrayReadouts, Scan, Truth
from mocoexp.errors import InputError

DEFAULT_N_FRAMES = 60
# Tissue is painted on a finer grid than the one that k-space comes from.
PAINTING_FINENESS = 2.5
DIRECTIONS = ((0.0, 0.0, -1.0), (0.0, 1.0, 0.0), (1.0, 0.0, 0.0))

Seconds = Annotated[float, Range(1e-4, 1e4)]


@checked("dataset")
def make_phantom(
    matrix: Annotated[Sequence[Annotated[int, Range(8)]], Length(2, 3)] = (48, 36, 40),
    frames: Count | None = None,
    frame_s: Seconds | None = None,
    coils: Count = 4,
    seed: Index = 0,
    *,
    duration_s: Seconds | None = None,
    tr_s: Seconds | None = None,
    voxel_mm: Positive | Sequence[Positive] | None = None,
    readout: Readout = "centre_out",
    noise: Annotated[float, Range(0, 2)] = 0.02,
    breathing_mm: NonNegative = 18.0,
    irregularity: Annotated[float, Range(0, 2)] = 1.0,
    bulk_moves: Index = 0,
    heartbeat: bool = False,
    uptake: bool = False,
    weighting: Literal["ute", "bright_blood", "dark_blood"] = "ute",
    step_s: Seconds | None = None,
    flaws: Annotated[Mapping[str, Any], ArgumentsOf(Flaws)] | None = None,
    ventilated: bool = False,
    defect_mm: NonNegative = 0.0,
    belt: bool = False,
    ecg: bool = False,
    lesions_mm: Sequence[Positive] = (),
) -> Scan:
    """Simulate a scan, in 2D when `matrix` has two sizes. conf/dataset/phantom.yaml has the keys.

    With `duration_s`, either `frames` or `frame_s` only divides the scan, and leaves its k-space
    as it is. Without it, or with both, the scan lasts frames x frame_s (by default 60 x 0.5 s).
    """
    matrix, voxel_size = _checked_grid(matrix, voxel_mm)
    scanner_flaws = Flaws.checked(flaws, len(matrix))
    for key, size_mm, fraction in (
        ("breathing_mm", breathing_mm, 0.15),
        ("defect_mm", defect_mm, 0.24),
    ):
        if size_mm > (max_mm := fraction * matrix[0] * voxel_size[0]):
            raise InputError(f"dataset.{key} is {size_mm}. This body allows up to {max_mm:.3g}.")
    if defect_mm and not ventilated:
        raise InputError("dataset.defect_mm needs dataset.ventilated=true.")
    field_mm = [n * size for n, size in zip(matrix, voxel_size, strict=True)]
    _check_lesions(lesions_mm, uptake, field_mm)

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

    streams = np.random.default_rng(seed).spawn(7)
    for_body, for_time, for_coils, for_noise, for_tracks, for_flaws, for_lungs = streams
    physiology = Physiology.draw(for_time, duration_s, irregularity, bulk_moves)
    make_thorax = partial(VentilatedThorax, defect_mm=defect_mm) if ventilated else Thorax
    thorax = make_thorax(
        [math.ceil(n * PAINTING_FINENESS) for n in matrix],
        field_mm,
        physiology,
        for_body,
        edge=0.8 * PAINTING_FINENESS / SIMULATION_FINENESS,
        breathing_mm=breathing_mm,
        heartbeat=heartbeat,
        uptake=uptake,
        weighting=weighting,
        lesions_mm=lesions_mm,
    )
    if not (breathing_mm or bulk_moves or heartbeat or uptake):
        step_s = duration_s
    step_s = step_s or (0.04 if heartbeat else 0.14)
    scanner = Scanner(matrix, readout, coils, noise, scanner_flaws, tr_s)
    kspace, trajectory, images = scanner.acquire(
        thorax.image, n_readouts, n_frames, step_s, (for_coils, for_flaws, for_noise)
    )

    middles_s = frame_means(np.arange(n_readouts) + 0.5, n_frames) * tr_s
    sizes = np.array(matrix, np.float32)[:, None]
    times_s = (np.arange(n_readouts) + 0.5) * tr_s
    truth = Truth(
        images,
        tracks=thorax.tracks(middles_s, for_tracks).numpy() * sizes + sizes // 2,
        breathing=breathing_mm * physiology.breathing(times_s),
        heart_hz=physiology.heart_hz if heartbeat else None,
        regions=thorax.regions(),
    )
    if uptake:
        tissues = thorax.tissue_tracks(middles_s, for_tracks)
        truth = replace(
            truth,
            tissues=tuple(tissues),
            tissue_tracks=np.stack(list(tissues.values()), 1) * sizes + sizes // 2,
            baseline_frames=max(1, int(FIRST_ARRIVAL * n_frames)),
        )
    if lesions_mm:
        truth = replace(
            truth,
            lesions_mm=tuple(lesion.diameter_mm for lesion in thorax.lesions),
            lesion_paths=thorax.lesion_paths(middles_s).numpy() * sizes + sizes // 2,
        )
    if isinstance(thorax, VentilatedThorax):
        lungs = thorax.lung_truth(matrix, middles_s, for_lungs)
        truth = replace(
            truth,
            lung_tracks=lungs.tracks.numpy() * sizes + sizes // 2,
            lung_expansion=lungs.expansion,
            in_defect=lungs.in_defect,
            lung_voxels=lungs.voxels,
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
        belt=physiology.breathing(times_s).astype(np.float32) if belt else None,
        ecg_s=(times_s % (1 / physiology.heart_hz)).astype(np.float32) if ecg else None,
        truth=truth,
    )


def _check_lesions(lesions_mm: Sequence[float], uptake: bool, field_mm: Sequence[float]) -> None:
    if not lesions_mm:
        return
    if not uptake:
        raise InputError("dataset.lesions_mm needs dataset.uptake=true, or they would never show.")
    # A ball must fit between its neighbours, from head to foot and from right to left.
    max_mm = LARGEST_MM * min(field_mm[axis] / REFERENCE_FIELD_MM[axis] for axis in (0, -1))
    if not len(set(lesions_mm)) == len(lesions_mm) <= len(PLACES_MM) or max(lesions_mm) > max_mm:
        raise InputError(
            f"dataset.lesions_mm is {list(lesions_mm)}. This liver has room for {len(PLACES_MM)} "
            f"lesions of different diameters, up to {max_mm:.3g} mm."
        )


def _checked_grid(
    matrix: Sequence[int], voxel_mm: float | Sequence[float] | None
) -> tuple[tuple[int, ...], tuple[float, ...]]:
    if voxel_mm is None:
        voxel_mm = REFERENCE_FIELD_MM[0] / matrix[0]
    if np.size(voxel_mm) != len(matrix) and np.ndim(voxel_mm):
        raise InputError(f"dataset.voxel_mm is {voxel_mm}. Give one size, or one per axis.")
    return tuple(map(int, matrix)), tuple(map(float, np.broadcast_to(voxel_mm, len(matrix))))
