"""The filter (-1, 6, -1) / 4 along every axis of a volume, in one pass through memory."""

import numpy as np
from numba import prange

from mocoexp.operators.kernels.compiling import inlined, threaded


@inlined
def _across(lines: np.ndarray, index: int, out: np.ndarray) -> None:
    """One line of the filter along the first axis of `lines`, with zeros beyond its ends."""
    last = len(lines) - 1
    before, here, after = lines[max(index - 1, 0)], lines[index], lines[min(index + 1, last)]
    of_before, of_after = np.float32(0.25 * (index > 0)), np.float32(0.25 * (index < last))
    for at in range(len(out)):
        out[at] = np.float32(1.5) * here[at] - of_before * before[at] - of_after * after[at]


@threaded
def sharpen_volume(values: np.ndarray, out: np.ndarray, has_middle_axis: bool) -> None:
    """values, out: (X, Y, 2 Z) float32, the real and imaginary parts in turn."""
    n_planes, n_rows, length = values.shape
    planes = values.reshape(n_planes, n_rows * length)
    for x in prange(n_planes):
        plane, padded = np.empty(n_rows * length, np.float32), np.zeros(length + 4, np.float32)
        _across(planes, np.int64(x), plane)  # type: ignore[arg-type]
        rows = plane.reshape(n_rows, length)
        before, here, after = padded[:length], padded[2 : length + 2], padded[4:]
        for y in range(n_rows):
            if has_middle_axis:
                _across(rows, y, here)
            else:
                here[:] = rows[y]
            row = out[x, y]
            for z in range(length):
                row[z] = np.float32(1.5) * here[z] - np.float32(0.25) * (before[z] + after[z])
