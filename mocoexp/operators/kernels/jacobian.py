"""CPU kernels of the Jacobian determinant of displacement fields.

fields: (B, D, points), the grid flattened. sizes: the grid's sides, none below 2. The slopes are
central differences per field of view, one-sided at the ends.
"""

import numpy as np

from mocoexp.operators.kernels.compiling import inner, serial


@inner
def _write_slopes(values: np.ndarray, n: int, stride: int, out: np.ndarray) -> None:
    after, inside, half = values[2 * stride :], out[stride:], np.float32(n / 2)
    for index in range(len(after)):
        inside[index] = half * (after[index] - values[index])
    for start in range(0, len(values), n * stride):
        for first in range(start, start + stride):
            last = first + (n - 1) * stride
            out[first] = n * (values[first + stride] - values[first])
            out[last] = n * (values[last] - values[last - stride])


@inner
def _add_adjoint_slopes(slopes: np.ndarray, n: int, stride: int, out: np.ndarray) -> None:
    """`slopes` are overwritten."""
    for start in range(0, len(slopes), n * stride):
        for first in range(start, start + stride):
            last = first + (n - 1) * stride
            out[first + stride] += n * slopes[first]
            out[first] -= n * slopes[first]
            out[last] += n * slopes[last]
            out[last - stride] -= n * slopes[last]
            slopes[first] = slopes[last] = 0
    after, inside, half = out[2 * stride :], slopes[stride:], np.float32(n / 2)
    for index in range(len(after)):
        after[index] += half * inside[index]
    for index in range(len(after)):
        out[index] -= half * inside[index]


@inner
def _write_matrices(field: np.ndarray, sizes: np.ndarray, out: np.ndarray) -> None:
    """out (D, D, points): I + grad u."""
    for component in range(len(sizes)):
        for axis in range(len(sizes)):
            stride = sizes[axis + 1 :].prod()
            _write_slopes(field[component], sizes[axis], stride, out[component, axis])
        diagonal = out[component, component]
        for index in range(len(diagonal)):
            diagonal[index] += np.float32(1)


@inner
def _write_cofactor(
    matrices: np.ndarray, row: int, column: int, gains: np.ndarray, out: np.ndarray
) -> None:
    """The determinant's derivative by one entry, times `gains`."""
    if len(matrices) == 2:
        other, sign = matrices[1 - row, 1 - column], np.float32(1 if row == column else -1)
        for index in range(len(out)):
            out[index] = sign * gains[index] * other[index]
        return
    upper, lower = matrices[(row + 1) % 3], matrices[(row + 2) % 3]
    left, right = (column + 1) % 3, (column + 2) % 3
    a, b, c, d = upper[left], upper[right], lower[left], lower[right]
    for index in range(len(out)):
        out[index] = gains[index] * (a[index] * d[index] - b[index] * c[index])


@serial
def determinants(fields: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(B, points)."""
    n_items, n_axes, n_points = fields.shape
    matrices = np.empty((n_axes, n_axes, n_points), np.float32)
    term, out = np.empty(n_points, np.float32), np.zeros((n_items, n_points), np.float32)
    for item in range(n_items):
        _write_matrices(fields[item], sizes, matrices)
        total = out[item]
        for column in range(n_axes):
            _write_cofactor(matrices, 0, column, matrices[0, column], term)
            for index in range(n_points):
                total[index] += term[index]
    return out


@serial
def differentiate(fields: np.ndarray, sizes: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The gradient by the fields, from that by their (B, points) determinants."""
    n_items, n_axes, n_points = fields.shape
    matrices = np.empty((n_axes, n_axes, n_points), np.float32)
    term, out = np.empty(n_points, np.float32), np.zeros_like(fields)
    for item in range(n_items):
        _write_matrices(fields[item], sizes, matrices)
        for component in range(n_axes):
            for axis in range(n_axes):
                _write_cofactor(matrices, component, axis, gradient[item], term)
                stride = sizes[axis + 1 :].prod()
                _add_adjoint_slopes(term, sizes[axis], stride, out[item, component])
    return out
