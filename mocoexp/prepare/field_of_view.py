"""The automatic field of view: the smallest centred box that holds all that gives signal."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from mocoexp.operators.sense.nufft import Nufft
from mocoexp.prepare.density import Coverage

SCOUT_K_MAX = 16  # cycles per field of view
MARGIN = 1.1  # room for motion and for dim tissue
WORTHWHILE_SHRINK = 0.8
MIN_FRACTION = 0.25


def widest_field(trajectory: np.ndarray, coverage: Coverage) -> np.ndarray:
    """(D,): how many fields of view the sampling along the readouts resolves, from 1 to 2.

    Beyond it lie aliases of the body, which look like signal.
    """
    probe = trajectory[:: max(1, len(trajectory) // 256)]
    steps = np.linalg.norm(np.diff(probe, axis=1), axis=-1)
    step = np.percentile(steps, 90) if steps.size else 1
    widest = np.full(len(coverage.extent), np.clip(1 / max(step, 1e-6), 1, 2))
    widest[list(coverage.lattices)] = 1
    return widest


def fit_matrix(
    kspace: Tensor,
    trajectory: Tensor,
    weights: Tensor,
    matrix: Sequence[int],
    widest: np.ndarray,
    axes: Sequence[int],
    threshold: float,
) -> tuple[int, ...]:
    """The matrix, at unchanged voxel size, that holds the body along `axes`.

    kspace (C, M), trajectory (M, D), weights (M,): the samples within `SCOUT_K_MAX`.
    threshold: the fraction of bright tissue's level that counts as signal.
    """
    k_max = torch.tensor([min(SCOUT_K_MAX, n / 2) for n in matrix])
    taper = torch.cos(torch.pi / 2 * (trajectory / k_max).norm(dim=-1).clamp(max=1)) ** 2
    scout = tuple(2 * math.ceil(2 * float(semi_axis)) for semi_axis in k_max)
    nufft = Nufft(2 * trajectory, scout)
    image = sum(nufft.adjoint(coil * weights * taper).abs() ** 2 for coil in kspace) ** 0.5
    offsets = np.meshgrid(*[np.abs(np.arange(n) - n // 2) * 2 / n for n in scout], indexing="ij")
    is_resolved = np.all([at <= w / 2 for at, w in zip(offsets, widest, strict=True)], 0)
    is_prescribed = np.max(offsets, 0) <= 0.5
    magnitude = np.asarray(image) * is_resolved
    bright = np.percentile(magnitude[magnitude >= threshold * magnitude.max()], 90)
    # Streaks and aliases are dim, or lie apart from everything in the prescribed field of view.
    parts, _ = ndimage.label(magnitude > threshold * bright)
    is_body = np.isin(parts, parts[is_prescribed & (magnitude > 2 * threshold * bright)])
    is_body &= parts > 0
    if not is_body.any():
        return tuple(matrix)
    fitted = list(matrix)
    for axis in axes:
        needed = 2 * offsets[axis][is_body].max()
        clearly_cut = needed > 1 + 6 / scout[axis]
        # Signal out to the limit of the scout is noise or streaks, not a body with an edge.
        has_edge = needed < widest[axis] - 4 / scout[axis]
        if has_edge and (clearly_cut or MARGIN * needed < WORTHWHILE_SHRINK):
            fraction = np.clip(MARGIN * needed, MIN_FRACTION, widest[axis])
            size = 8 * math.ceil(fraction * matrix[axis] / 8)
            fitted[axis] = size if clearly_cut else min(size, matrix[axis])
    return tuple(fitted)
