"""The simulated scanner: its radial trajectory and its coils."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
# Steps that spread any run of consecutive readouts evenly over a sphere (Chan et al., 2009).
GOLDEN_MEANS = (0.465571231876768, 0.682327803828019)


def radial_trajectory(matrix: Sequence[int], n_readouts: int, centre_out: bool) -> np.ndarray:
    """(readouts, samples, D) in cycles per field of view, oversampled twice along each readout."""
    count = np.arange(n_readouts)
    if len(matrix) == 2:
        angle = count * (2 if centre_out else 1) * np.pi / GOLDEN_RATIO
        headings = np.stack([np.cos(angle), np.sin(angle)], -1)
    else:
        height, azimuth = (count * mean % 1 for mean in GOLDEN_MEANS)
        height = 2 * height - 1 if centre_out else height
        ring = np.sqrt(1 - height**2) * np.exp(2j * np.pi * azimuth)
        headings = np.stack([height, ring.real, ring.imag], -1)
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
