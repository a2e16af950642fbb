"""CPU kernels that multiply images by smooth gains, without drawing the gains on their grid.

Everything is 3D float32, as in `warp`. images: (B, X, Y, 2 Z), real and imaginary parts in turn.
rows: (B or 1, channels, gx, gy, Z), a gain that is already interpolated along the last axis.
places: (2, longer of X and Y): each plane's and each row's index in the gain's grid.
"""

from typing import Any

import numpy as np
from numba import njit, prange

from mocoexp.operators.kernels.compiling import BARE, share

_FAST: dict[str, Any] = {"fastmath": True, "error_model": "numpy"}
_ONE = np.float32(1)


@njit(**_FAST | BARE)
def _corners(rows: Any, places: Any, x: int, y: int) -> Any:
    a, b = int(places[0, x]), int(places[1, y])
    u, v = np.float32(places[0, x] - a), np.float32(places[1, y] - b)
    shares = (_ONE - u) * (_ONE - v), (_ONE - u) * v, u * (_ONE - v), u * v
    return a, min(a + 1, rows.shape[1] - 1), b, min(b + 1, rows.shape[2] - 1), shares


@njit(**_FAST | BARE)
def _read(rows: Any, places: Any, x: int, y: int, line: Any) -> None:
    """Interpolate one item's rows (channels, gx, gy, Z) into line (channels, Z)."""
    a, next_a, b, next_b, (p, q, r, s) = _corners(rows, places, x, y)
    for c in range(len(line)):
        for z in range(line.shape[1]):
            near = p * rows[c, a, b, z] + q * rows[c, a, next_b, z]
            line[c, z] = near + r * rows[c, next_a, b, z] + s * rows[c, next_a, next_b, z]


@njit(**_FAST | BARE)
def _spread(rows: Any, places: Any, x: int, y: int, line: Any) -> None:
    """Add the adjoint of `_read`."""
    a, next_a, b, next_b, shares = _corners(rows, places, x, y)
    for corner in range(4):
        plane, row = next_a if corner > 1 else a, next_b if corner % 2 else b
        for c in range(len(line)):
            for z in range(line.shape[1]):
                rows[c, plane, row, z] += shares[corner] * line[c, z]


@njit(**_FAST | BARE)
def _apply_row(values: Any, gain: Any, change: Any, steepness: Any, out: Any) -> None:
    for z in range(gain.shape[1]):
        a, b = values[2 * z], values[2 * z + 1]
        real, imaginary = a * gain[0, z] - b * gain[1, z], a * gain[1, z] + b * gain[0, z]
        power = real * real + imaginary * imaginary
        factor = _ONE + change[0, z] / (_ONE + steepness * power * power)
        out[2 * z], out[2 * z + 1] = real * factor, imaginary * factor


@njit(**_FAST | BARE)
def _differentiate_row(
    gradient: Any, values: Any, gain: Any, change: Any, steepness: Any, to_values: Any
) -> Any:
    """The gradients of `gain` and `change` replace them; that of the steepness is returned."""
    to_steepness = np.float32(0)
    for z in range(gain.shape[1]):
        a, b, c, d = values[2 * z], values[2 * z + 1], gain[0, z], gain[1, z]
        real, imaginary = a * c - b * d, a * d + b * c
        power = real * real + imaginary * imaginary
        airy = _ONE / (_ONE + steepness * power * power)
        along = (gradient[2 * z] * real + gradient[2 * z + 1] * imaginary) * airy
        to_steepness -= along * change[0, z] * airy * power * power
        factor = _ONE + change[0, z] * airy
        e, f = gradient[2 * z] * factor, gradient[2 * z + 1] * factor
        to_values[2 * z], to_values[2 * z + 1] = e * c + f * d, f * c - e * d
        gain[0, z], gain[1, z], change[0, z] = e * a + f * b, f * a - e * b, along
    return to_steepness


@njit(**_FAST | BARE)
def _apply_planes(
    images: Any, rows: Any, places: Any, steepness: Any, out: Any, lines: Any, tasks: Any
) -> None:
    for task in range(tasks[0], tasks[1]):
        item, x = task // images.shape[1], task % images.shape[1]
        for y in range(images.shape[2]):
            for gain in range(2):
                _read(rows[gain][item % len(rows[gain])], places[gain], x, y, lines[gain])
            _apply_row(images[item, x, y], lines[0], lines[1], steepness, out[item, x, y])


@njit(**_FAST | BARE)
def _differentiate_planes(
    gradient: Any, inputs: Any, to_images: Any, to_rows: Any, lines: Any, tasks: Any
) -> float:
    images, rows, places, steepness = inputs
    to_steepness = 0.0
    for task in range(tasks[0], tasks[1]):
        item, x = task // images.shape[1], task % images.shape[1]
        for y in range(images.shape[2]):
            for gain in range(2):
                _read(rows[gain][item % len(rows[gain])], places[gain], x, y, lines[gain])
            where = item, x, y
            to_steepness += _differentiate_row(
                gradient[where], images[where], lines[0], lines[1], steepness, to_images[where]
            )
            for gain in range(2):
                _spread(to_rows[gain][item % len(rows[gain])], places[gain], x, y, lines[gain])
    return to_steepness


@njit
def _plan(images: Any, worker: Any, n_workers: int) -> Any:
    """Room for one row of each gain, and the worker's planes."""
    length = images.shape[3] // 2
    lines = np.empty((2, length), np.float32), np.empty((1, length), np.float32)
    return lines, share(len(images) * images.shape[1], worker, n_workers)


@njit(cache=True, parallel=True, **_FAST)
def apply(images: Any, rows: Any, places: Any, steepness: Any, out: Any, n_workers: int) -> None:
    """rows, places: pairs, for the shading (2 channels) and the change of signal (1)."""
    for worker in prange(n_workers):
        lines, tasks = _plan(images, np.int64(worker), n_workers)
        _apply_planes(images, rows, places, steepness, out, lines, tasks)


@njit(cache=True, parallel=True, **_FAST)
def differentiate(
    gradient: Any, images: Any, rows: Any, places: Any, steepness: Any, to_images: Any, to_rows: Any
) -> Any:
    """Fill `to_images`, add to `to_rows`, and return the steepness's gradient.

    to_rows: a pair like `rows`, with one copy for each thread along a new first axis.
    """
    to_steepness = np.zeros(len(to_rows[0]))
    for worker in prange(len(to_steepness)):
        lines, tasks = _plan(images, np.int64(worker), len(to_steepness))
        own = to_rows[0][worker], to_rows[1][worker]
        inputs = images, rows, places, steepness
        to_steepness[worker] = _differentiate_planes(gradient, inputs, to_images, own, lines, tasks)
    return to_steepness.sum()
