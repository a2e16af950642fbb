import math

import numpy as np
import pytest
import torch

from mocoexp.errors import InputError
from mocoexp.operators.grids import positions
from mocoexp.operators.sense.coil_maps import PERIOD, CoilMaps
from mocoexp.operators.sense.series import FourierSeries


def noise(*shape):
    return torch.randn(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))


def test_one_term_is_a_wave_of_the_right_sign():
    coefficients = torch.zeros(1, 4, 3, dtype=torch.complex64)
    coefficients[0, 3, 0] = 2
    x = positions((7, 10))
    expected = torch.exp(-2j * math.pi * (x[0] - x[1]) / PERIOD)
    torch.testing.assert_close(CoilMaps(coefficients).dense((7, 10))[0], expected)


@pytest.mark.parametrize(
    "maps", [CoilMaps(noise(3, 4, 5, 3)), CoilMaps.from_dense(noise(3, 6, 6, 6))]
)
def test_maps_are_normalised_agree_across_resolutions_and_survive_storage(maps):
    fine = CoilMaps.from_arrays(maps.to_arrays()).dense((12, 12, 12))
    torch.testing.assert_close(fine.norm(dim=0), torch.ones(12, 12, 12))
    torch.testing.assert_close(fine[:, ::2, ::2, ::2], maps.dense((6, 6, 6)))


def test_a_mask_in_supplied_maps_stays_zero():
    values = 1e-30 * noise(2, 6, 6)
    values[:, :2] = 0
    lengths = CoilMaps.from_dense(values.numpy()).dense((6, 6)).norm(dim=0)
    torch.testing.assert_close(lengths, (values[0] != 0).float())


@pytest.mark.parametrize(
    "values", [np.ones((4, 4)), np.zeros((2, 4, 4)), np.full((2, 4, 4), np.nan)]
)
def test_unusable_supplied_maps_are_refused(values):
    with pytest.raises(InputError, match="coil maps"):
        CoilMaps.from_dense(values)


def test_series_adjoint_and_gram_matrix():
    series = FourierSeries((3, 4, 2), (5, 6, 7), (1.25, 1.4, 1.1))
    coefficients, values = noise(3, 4, 2).cdouble(), noise(5, 6, 7).cdouble()
    left = torch.vdot(series.forward(coefficients).flatten(), values.flatten())
    torch.testing.assert_close(left, (coefficients.conj() * series.adjoint(values)).sum())
    expected = series.adjoint(values.abs() * series.forward(coefficients)).flatten()
    torch.testing.assert_close(series.gram(values.abs()) @ coefficients.flatten(), expected)
