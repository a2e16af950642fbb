import pytest
import pywt
import torch

from mocoexp.errors import InputError
from mocoexp.operators.wavelets import Wavelets


@pytest.mark.parametrize("matrix", [(32, 16), (19, 33), (9, 17, 3), (1, 2)])
def test_transform_is_orthogonal(matrix):
    generator = torch.Generator().manual_seed(0)
    x, y = torch.randn(2, 2, *matrix, dtype=torch.complex128, generator=generator)
    wavelets = Wavelets(matrix)
    torch.testing.assert_close(
        (wavelets.forward(x) * y.conj()).sum(), (x * wavelets.adjoint(y).conj()).sum()
    )
    torch.testing.assert_close(wavelets.adjoint(wavelets.forward(x)), x)


def test_coefficients_are_those_of_pywavelets():
    x = torch.randn(32, 48, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    expected, _ = pywt.coeffs_to_array(pywt.wavedec2(x.numpy(), "db4", "periodization", 2))
    torch.testing.assert_close(Wavelets(x.shape, levels=2).forward(x), torch.from_numpy(expected))


def test_other_wavelets_are_refused():
    with pytest.raises(InputError, match="orthogonal"):
        Wavelets((8, 8), "bior2.2")
