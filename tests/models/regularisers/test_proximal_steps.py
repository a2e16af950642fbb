import pytest
import torch

from mocoexp.models.regularisers.norms import NuclearNorm, Tikhonov, singular_values
from mocoexp.models.regularisers.smoothness import Sliding, TotalVariation
from mocoexp.models.regularisers.tgv import (
    GeneralisedVariation,
    symmetrised_gradient,
    symmetrised_gradient_adjoint,
)
from mocoexp.models.regularisers.wavelet import WaveletSparsity


def noise(*shape, seed=0, dtype=torch.complex128):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("matrix", [(12, 9), (8, 5, 6)])
@pytest.mark.parametrize(
    "regulariser",
    [
        Tikhonov(0.5),
        NuclearNorm(0.3),
        WaveletSparsity(0.5),
        GeneralisedVariation(0.2, 2, 150),
        TotalVariation(0.3, isotropic=False, iterations=60),
    ],
    ids=lambda regulariser: type(regulariser).__name__,
)
def test_prox_minimises_what_the_penalty_measures(regulariser, matrix):
    values, n_axes = noise(3, *matrix), len(matrix)

    def cost(step):
        x = regulariser.prox(values, n_axes, step)
        return (x - values).abs().square().mean() / 2 + regulariser(x, n_axes)

    assert cost(1) < min(cost(0.8), cost(1.25))
    variable = values.clone().requires_grad_()
    regulariser(variable, n_axes).backward()
    assert variable.grad.isfinite().all()
    assert variable.grad.abs().max() > 0


@pytest.mark.parametrize("edge", [None, 0.5])
@pytest.mark.parametrize(
    ("shape", "n_axes"), [((2, 9, 8), 2), ((1, 5, 4, 6), 3), ((1, 2, 6, 5), 2)]
)
def test_the_prox_of_total_variation_is_a_stationary_point(shape, n_axes, edge):
    values, tv = noise(*shape), TotalVariation(0.1, rounding=0.05, edge=edge, iterations=200)
    x = tv.prox(values, n_axes, 2).requires_grad_()
    ((x - values).abs().square().mean() / 2 + 2 * tv(x, n_axes)).backward()
    assert (x.grad * x.numel()).norm() < 1e-3 * (x - values).norm()


def test_total_variation_lowers_a_step_by_the_known_amount():
    step = torch.tensor([0.0] * 4 + [1.0] * 2).expand(1, 3, 6)
    found = TotalVariation(0.2, rounding=1e-6, iterations=300).prox(step, 2, 1)
    assert found[0, 1].tolist() == pytest.approx([0.2 / 4] * 4 + [1 - 0.2 / 2] * 2, abs=1e-3)


def test_a_subclass_with_another_penalty_inherits_no_prox():
    assert TotalVariation(1).has_prox and not Sliding(1, 1).has_prox


def test_singular_values_are_those_of_the_scaled_matrix():
    values = noise(4, 5, 6)
    expected = torch.linalg.svdvals(values.flatten(1)) / values.numel() ** 0.5
    torch.testing.assert_close(singular_values(values, 2), expected)


@pytest.mark.parametrize("matrix", [(5, 4), (3, 4, 5), (1, 3)])
def test_symmetrised_gradient_adjoint(matrix):
    n_axes = len(matrix)
    slopes = noise(n_axes, 2, *matrix, dtype=torch.float64)
    entries = noise(n_axes * (n_axes + 1) // 2, 2, *matrix, seed=1, dtype=torch.float64)
    torch.testing.assert_close(
        (symmetrised_gradient(slopes) * entries).sum(),
        (slopes * symmetrised_gradient_adjoint(entries, n_axes)).sum(),
    )


def test_symmetrised_gradient_sees_shear_but_not_rotation():
    y, x = torch.meshgrid(torch.arange(4.0), torch.arange(5.0), indexing="ij")
    assert symmetrised_gradient(torch.stack([x, -y]))[:, 1:, 1:].abs().max() < 1e-6
    shear = symmetrised_gradient(torch.stack([x, y]))[:, 2, 2]
    assert shear.tolist() == pytest.approx([0, 2**0.5, 0], abs=1e-6)


def test_tgv_charges_a_ramp_far_less_than_a_step_of_its_height():
    ramp = torch.linspace(0, 1, 64).expand(1, 4, 64)
    tgv = GeneralisedVariation(1, iterations=300)
    assert tgv(ramp, 2) < 0.2 * tgv(ramp.round(), 2)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_tikhonovs_value_and_gradient(dtype):
    values = torch.randn(2, 3, 4, dtype=dtype, generator=torch.manual_seed(0)).mT.requires_grad_()
    torch.testing.assert_close(Tikhonov(3)(values, 2), 1.5 * values.abs().square().mean())
    assert torch.autograd.gradcheck(lambda x: Tikhonov(3)(x, 2), values)
