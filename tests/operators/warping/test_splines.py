import pytest
import torch

from mocoexp.operators.warping.splines import sharpen, sharpen_torch, spline_filter
from mocoexp.operators.warping.warp import warp


def test_a_cubic_warp_of_the_coefficients_gives_the_values_back():
    values = torch.randn(2, 9, 8, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    coefficients = spline_filter(values, 2, -1)
    seen = warp(coefficients, torch.zeros(1, 2, 2, 2), order=3)
    torch.testing.assert_close(seen[:, 1:-1, 1:-1], values[:, 1:-1, 1:-1])
    torch.testing.assert_close(spline_filter(coefficients, 2, 1), values)


def test_the_filter_is_its_own_adjoint():
    x, y = torch.randn(
        2, 5, 4, 3, dtype=torch.complex64, generator=torch.Generator().manual_seed(0)
    )
    torch.testing.assert_close(
        (spline_filter(x, 3, -1) * y.conj()).sum(), (x * spline_filter(y, 3, -1).conj()).sum()
    )


@pytest.mark.parametrize(
    ("shape", "n_axes"), [((7, 9), 2), ((3, 6, 37), 2), ((5, 6, 7), 3), ((2, 4, 1, 21), 3)]
)
def test_the_sharpening_kernel_equals_plain_torch(shape, n_axes):
    images = torch.randn(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(sharpen(images.conj(), n_axes), sharpen_torch(images.conj(), n_axes))
