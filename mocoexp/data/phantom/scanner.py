"""The simulated scanner: its trajectories and its coils."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from mocoexp.data.spokes import GOLDEN_RATIO, golden_angles, golden_means

Readout = Literal["centre_out", "diameter", "stack_of_stars", "spiral", "cartesian"]
READOUTS = get_args(Readout)
SPIRAL_TURNS = 2


def make_trajectory(matrix: Sequence[int], n_readouts: int, readout: str) -> np.ndarray:
    """(readouts, samples, D) in cycles per field of view, for one of READOUTS.

    In 3D the last three are stacks: each readout is played at every partition of the first axis
    in turn, before the next one begins.
    """
    if readout in ("centre_out", "diameter"):
        return radial_trajectory(matrix, n_readouts, readout == "centre_out")
    plane, n_partitions = matrix[-2:], math.prod(matrix[:-2])
    shot, partition = np.divmod(np.arange(n_readouts), n_partitions)
    in_plane = {"spiral": _spirals, "cartesian": _lines}.get(readout, _diameters)
    trajectory = in_plane(plane, shot[-1] + 1)[shot]
    if len(matrix) == 3:
        height = np.broadcast_to((partition - n_partitions // 2)[:, None], trajectory.shape[:2])
        trajectory = np.concatenate([height[..., None], trajectory], -1)
    return trajectory.astype(np.float32)


def sampled_k_max(matrix: Sequence[int], readout: str) -> list[float] | None:
    """The semi-axes of the k-space that `make_trajectory` covers, as in `Geometry.reach`."""
    n_stacked = 0 if readout in ("centre_out", "diameter") else len(matrix) - 2
    k_max = [math.inf] * n_stacked + [n / 2 for n in matrix[n_stacked:]]
    return None if readout == "cartesian" else k_max


def _diameters(plane: Sequence[int], count: int) -> np.ndarray:
    return radial_trajectory(plane, count, centre_out=False)


def _spirals(plane: Sequence[int], count: int) -> np.ndarray:
    """Golden-angle arms that start slowly, and then keep an even speed."""
    n_samples = 4 * SPIRAL_TURNS * max(plane)
    radii = np.sqrt(np.arange(n_samples) / n_samples + 0.04) - 0.2
    radii /= math.sqrt(1.04) - 0.2
    turns = SPIRAL_TURNS * radii + np.arange(count)[:, None] / GOLDEN_RATIO
    arms = radii / 2 * np.exp(2j * np.pi * turns)
    return np.stack([arms.real, arms.imag], -1) * np.array(plane)


def _lines(plane: Sequence[int], count: int) -> np.ndarray:
    """Lines along the last axis, in golden-ratio order, and denser near the centre."""
    even = 2 * ((0.5 + np.arange(count) / GOLDEN_RATIO) % 1) - 1
    heights = np.rint(even * (0.4 + 0.6 * np.abs(even)) * plane[0] / 2)
    heights = (heights + plane[0] // 2) % plane[0] - plane[0] // 2
    along = np.arange(-plane[1], plane[1]) / 2
    return np.stack(np.broadcast_arrays(heights[:, None], along), -1)


def radial_trajectory(matrix: Sequence[int], n_readouts: int, centre_out: bool) -> np.ndarray:
    """(readouts, samples, D) in cycles per field of view, oversampled twice along each readout."""
    count = np.arange(n_readouts)
    if len(matrix) == 2:
        headings = golden_angles(count, centre_out)
    else:
        headings = golden_means(count, centre_out)[:, [2, 0, 1]]  # The phantom's first axis is z.
    n_outward = max(matrix)
    radii = np.arange(0 if centre_out else -n_outward, n_outward) / (2 * n_outward)
    return (headings[:, None] * radii[:, None] * np.array(matrix)).astype(np.float32)


def coil_maps(points: Tensor, n_coils: int, random: np.random.Generator) -> Tensor:
    """(coils, N) at (D, N) points in fields of view: smooth, with a root-sum-of-squares of 1."""
    n_axes = len(points)
    first_angle = random.uniform(0, 2 * np.pi)
    maps = []
    for coil in range(n_coils):
        angle = first_angle + 2 * np.pi * coil / n_coils
        place = 0.5 * np.array([np.cos(angle), np.sin(angle)])
        if n_axes == 3:
            place = np.array([0.25 * (-1) ** coil, *place])
        offset = points - torch.from_numpy(place[:, None]).float()
        slope = torch.from_numpy(random.normal(0, 1.2, n_axes)).float()
        phase = slope @ offset + random.uniform(0, 2 * np.pi)
        maps.append(torch.polar((1 + offset.square().sum(0) / 0.25) ** -1.5, phase))
    stacked = torch.stack(maps)
    return stacked / stacked.abs().square().sum(0).sqrt()
