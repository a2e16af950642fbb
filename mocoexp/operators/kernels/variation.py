"""Isotropic total variation and its gradient, in two passes over a volume."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import njit, prange


@njit(cache=True, parallel=True, fastmath=True, error_model="numpy")
def variation_and_gradient(
    values: np.ndarray, rounding: np.float32, edge: np.float32, gradient: np.ndarray
) -> float:
    """values, gradient: (channels, planes, rows, columns) float32. Returns the sum over voxels."""
    n_channels, n_planes, n_rows, n_columns = values.shape
    last = n_columns - 1
    scale = np.empty((n_planes, n_rows, n_columns), np.float32)
    totals = np.zeros(n_planes)
    for plane in prange(n_planes):
        next_plane = min(np.int64(plane) + 1, n_planes - 1)
        for row in range(n_rows):
            squares = scale[plane, row]
            squares[:] = rounding * rounding
            for channel in range(n_channels):
                here = values[channel, plane, row]
                deeper = values[channel, next_plane, row]
                lower = values[channel, plane, min(row + 1, n_rows - 1)]
                for column in range(n_columns):
                    across, down = deeper[column] - here[column], lower[column] - here[column]
                    squares[column] += across * across + down * down
                for column in range(last):
                    along = here[column + 1] - here[column]
                    squares[column] += along * along
            total = np.float32(0)
            for column in range(n_columns):
                size = np.sqrt(squares[column])
                damping = np.sqrt(np.float32(1) + size / edge)
                total += np.float32(2) * size / (np.float32(1) + damping)
                squares[column] = np.float32(1) / (size * damping)
            totals[plane] += total
    for plane in prange(n_planes):
        next_plane = min(np.int64(plane) + 1, n_planes - 1)
        prior_plane: Any = max(np.int64(plane) - 1, 0)
        for row in range(n_rows):
            prior_row = max(row - 1, 0)
            own = scale[plane, row]
            of_shallower, of_upper = scale[prior_plane, row], scale[plane, prior_row]
            for channel in range(n_channels):
                here, out = values[channel, plane, row], gradient[channel, plane, row]
                deeper, shallower = (
                    values[channel, next_plane, row],
                    values[channel, prior_plane, row],
                )
                lower = values[channel, plane, min(row + 1, n_rows - 1)]
                upper = values[channel, plane, prior_row]
                for column in range(n_columns):
                    value = here[column]
                    out[column] = (
                        own[column] * (value - deeper[column] + value - lower[column])
                        + of_shallower[column] * (value - shallower[column])
                        + of_upper[column] * (value - upper[column])
                    )
                for column in range(last):
                    out[column] += own[column] * (here[column] - here[column + 1])
                for column in range(last):
                    out[column + 1] += own[column] * (here[column + 1] - here[column])
    return float(totals.sum())
