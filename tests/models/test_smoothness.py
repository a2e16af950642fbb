import pytest
import torch

from mocoexp.errors import InputError
from mocoexp.models.regularisers.factors import FactorPenalty
from mocoexp.models.regularisers.smoothness import BendingEnergy, SquaredDifferences, TotalVariation

ROWS, COLUMNS = torch.meshgrid(torch.arange(10.0), torch.arange(10.0), indexing="ij")


def test_bending_is_free_for_affine_fields_and_counts_a_twist_twice():
    assert BendingEnergy(1)((2 * ROWS - COLUMNS)[None, None], 2) == 0
    assert BendingEnergy(1)((ROWS * COLUMNS)[None, None], 2) == pytest.approx(2 * 81 / 100)


def test_squared_differences_of_each_order():
    ramp = 3 * torch.arange(10.0)[None]
    assert SquaredDifferences(2)(ramp, 1) == pytest.approx(2 * 9 * 9 / 10)
    assert SquaredDifferences(2, order=2)(ramp, 1) == 0
    assert SquaredDifferences(2, order=2)(ramp[:, :1], 1) == 0


def test_anisotropic_variation_is_the_mean_absolute_difference():
    assert TotalVariation(1, isotropic=False)(-2 * ROWS[None], 2) == pytest.approx(2 * 0.9 / 2)


def test_factor_prox_minimises_its_objective():
    values, penalty = torch.tensor([1 + 2j, -3j]), FactorPenalty(0.5)
    best = penalty.prox(values, 1, 2.0).requires_grad_()
    ((best - values).abs().square().mean() / 2 + 2 * penalty(best, 1)).backward()
    assert best.grad.abs().max() < 1e-6


@pytest.mark.parametrize("weight", [-1, float("nan"), float("inf"), "big", None, True])
def test_bad_weights_are_refused(weight):
    with pytest.raises(InputError, match="weight"):
        TotalVariation(weight)
