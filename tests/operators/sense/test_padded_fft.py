import numpy as np
import pytest

from mocoexp.operators.sense.oversampling import OversampledGrid, fast_size
from mocoexp.operators.sense.padded_fft import PaddedFft


@pytest.mark.parametrize("size", sorted({fast_size(n) for n in range(4, 520, 7)}))
def test_every_mix_of_radices_matches_numpy(size):
    n_voxels = size * 4 // 5
    image = np.random.default_rng(0).standard_normal((1, 3, 2 * n_voxels), np.float32)
    image = image.view(np.complex64)
    fft = PaddedFft(OversampledGrid((3, n_voxels), (4, size)), overlap=0)
    ((_, _, spectra),) = fft.batches(1, 1, 1)
    fft.forward(image, np.ones_like(image), spectra, 1)
    padded = np.pad(image[0], [(0, 1), (0, size - n_voxels)])
    expected = np.fft.fft2(np.roll(padded, (-1, -(n_voxels // 2)), (0, 1)))
    found = spectra.view(np.complex64).reshape(size, -1)[:, :4].T
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())
