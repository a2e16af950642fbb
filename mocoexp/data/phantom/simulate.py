"""The built-in phantom: a scan of a breathing thorax, with its truth."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import finufft
import numpy as np
import torch

from mocoexp.data.phantom.anatomy import REFERENCE_FIELD_MM, WEIGHTINGS
from mocoexp.data.phantom.flaws import Flaws, arm_points
from mocoexp.data.phantom.physiology import Physiology
from mocoexp.data.phantom.scanner import READOUTS, coil_maps, make_trajectory, sampled_reach
from mocoexp.data.phantom.thorax import Thorax
from mocoexp.data.scan import ArrayReadouts, Scan, Truth
from mocoexp.errors import InputError
from mocoexp.operators.grids import positions, resize_fourier

DEFAULT_FRAME_S = 0.5
DEFAULT_N_FRAMES = 60
# K-space comes from a finer grid than any method's output, and tissue from a finer one still.
SIMULATION_FINENESS = 1.5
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
    scanner = Flaws.checked(flaws, len(matrix))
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
        tr_s = tr_s or length_s / max(1, round(length_s / _default_tr_s(matrix, readout)))
    tr_s = tr_s or _default_tr_s(matrix, readout)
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
    trajectory = make_trajectory(matrix, n_readouts, readout)
    reach, per_step = sampled_reach(matrix, readout), max(1, round(step_s / tr_s))
    kspace, images = _acquire(
        thorax, scanner, trajectory, matrix, reach, n_frames, tr_s, per_step, coils, for_coils
    )
    kspace = scanner.received(kspace, trajectory, tr_s, for_flaws)
    hiss = for_noise.standard_normal((*kspace.shape, 2), np.float32).view(np.complex64)[..., 0]
    kspace += noise / math.sqrt(2) * scanner.coloured(hiss)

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


def _acquire(
    thorax: Thorax,
    flaws: Flaws,
    trajectory: np.ndarray,
    matrix: tuple[int, ...],
    reach: Sequence[float] | None,
    n_frames: int,
    tr_s: float,
    readouts_per_step: int,
    n_coils: int,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Noiseless k-space, and each frame's mean image within the sampled region of k-space."""
    fine = tuple(2 * math.ceil(n * SIMULATION_FINENESS / 2) for n in matrix)
    points = positions(fine).flatten(1)
    arms, trajectory = arm_points(len(matrix)), flaws.played(trajectory)
    maps = coil_maps(torch.cat([points, arms], 1), n_coils, random)
    maps, at_arms = maps.split([points.shape[1], arms.shape[1]], 1)
    # The scale of a unitary Fourier transform on `matrix`.
    maps = maps * flaws.object_phase(points) * (math.sqrt(math.prod(matrix)) / math.prod(fine))
    plan = finufft.Plan(2, fine, n_coils, 1e-4, -1, "complex64", upsampfac=1.25, nthreads=1)
    radians = (trajectory * (2 * np.pi / np.array(fine))).astype(np.float32)

    n_readouts, n_samples, n_axes = trajectory.shape
    per_frame = n_readouts // n_frames
    kspace = np.empty((n_coils, n_readouts, n_samples), np.complex64)
    images = np.empty((n_frames, *matrix), np.float32)
    mean = torch.zeros(fine)
    for start in range(0, n_readouts, readouts_per_step):
        stop = min(start + readouts_per_step, n_readouts)
        image = thorax.image(points, (start + stop) / 2 * tr_s)
        plan.setpts(*np.ascontiguousarray(radians[start:stop].reshape(-1, n_axes).T))
        samples = plan.execute((maps * image).reshape(n_coils, *fine).numpy())
        kspace[:, start:stop] = samples.reshape(n_coils, -1, n_samples)
        for frame in range(start // per_frame, min(math.ceil(stop / per_frame), n_frames)):
            frame_stop = (frame + 1) * per_frame
            overlap = min(stop, frame_stop) - max(start, frame * per_frame)
            mean.add_(image.reshape(fine), alpha=overlap / per_frame)
            if stop >= frame_stop:
                images[frame] = resize_fourier(mean, matrix, reach).abs().numpy()
                mean.zero_()
    if flaws.arms:
        kspace += flaws.arm_signal(at_arms.numpy(), trajectory, math.prod(matrix))
    return kspace, images


def _default_tr_s(matrix: Sequence[int], readout: str) -> float:
    """Keeps a half-second frame about 200 (3D) or 12 (2D) times undersampled at any matrix."""
    n_diameters = max(matrix) ** 2 / 144 if len(matrix) == 3 else max(matrix) / 8
    if len(matrix) == 3 and readout not in ("centre_out", "diameter"):
        # As in the clinic, a frame holds little more than one stack.
        return DEFAULT_FRAME_S / math.ceil(1.5 * matrix[0])
    return DEFAULT_FRAME_S / (max(5, round(n_diameters)) * (2 if readout == "centre_out" else 1))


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
