import numba
import numpy as np

from mocoexp.operators.kernels import simd


@numba.njit(cache=True, parallel=True)
def exercise(values, out):
    for row in numba.prange(len(out)):
        a, b = simd.load(values, row + 1, 8), simd.load(values, 16, 8)
        running = simd.broadcast(1, 8)
        for _ in range(2):
            running += simd.fma(a, 2.0, b) * b - 3 * a
        start = row * out.shape[1]
        simd.store(out, start, simd.join(running, simd.swap_pairs(a)))
        simd.store(out, start + 16, simd.twice(simd.part(a, 2, 4)))
        simd.store(out, start + 24, simd.fold(a, 2))
        simd.store(out, start + 26, simd.pack((simd.total(a), simd.lane(a, row), 7, 0.5)))


def test_every_operation_matches_numpy():
    values = np.random.default_rng(0).standard_normal(24).astype(np.float32)
    out = np.zeros((3, 30), np.float32)
    exercise(values.view(np.complex64), out)
    for row, found in enumerate(out):
        a, b = values[row + 1 : row + 9], values[16:]
        expected = [
            1 + 2 * ((2 * a + b) * b - 3 * a),
            a.reshape(4, 2)[:, ::-1].ravel(),
            a[2:6].repeat(2),
            a.reshape(4, 2).sum(0),
            [a.sum(), a[row], 7, 0.5],
        ]
        np.testing.assert_allclose(found, np.concatenate(expected), atol=1e-5)
