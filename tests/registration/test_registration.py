import pytest
import torch

from mocoexp.operators.differences import smooth
from mocoexp.operators.grids import positions, resize_linear
from mocoexp.operators.warping.warp import warp
from mocoexp.registration.demons import Demons
from mocoexp.registration.mslr import MslrRegistration

# The default ignores differences that are as small as a scan's noise.
NOISE_FREE_DEMONS = Demons(least_difference=0.001)


@pytest.mark.parametrize("matrix", [(48, 37), (32, 25, 28)])
@pytest.mark.parametrize(
    "registration", [NOISE_FREE_DEMONS, MslrRegistration()], ids=["demons", "mslr"]
)
def test_a_known_deformation_is_found(registration, matrix):
    generator, n_axes = torch.Generator().manual_seed(0), len(matrix)
    radius = positions(matrix).norm(dim=0)
    texture = smooth(smooth(torch.randn(matrix, generator=generator), n_axes, 1), n_axes, 1)
    reference = (0.6 + 0.4 * torch.tanh(2 * texture / texture.std())) * torch.sigmoid(
        60 * (0.42 - radius)
    )
    direction = torch.tensor([0.07, -0.03, 0.02])[:n_axes].reshape(-1, *[1] * n_axes)
    true = torch.stack([depth * direction * torch.exp(-8 * radius**2) for depth in (0, 0.5, 1)])
    found = resize_linear(registration(reference, warp(reference[None], true), generator), matrix)
    inside = radius < 0.35
    assert (found - true)[..., inside].norm() < 0.25 * true[..., inside].norm()


@pytest.mark.parametrize("sigma", [1.1, 2.0, 5.0])
def test_demons_smooths_by_the_sigma_that_it_is_given(sigma):
    start = torch.zeros(2, 61, 61)
    start[:, 30, 30] = 1
    spread = Demons(smoothing=sigma)._demons(torch.ones(2, 61, 61), start, 1)[0].sum(1)
    variance = (spread * (torch.arange(61) - 30) ** 2).sum()
    assert float(variance.sqrt()) == pytest.approx(sigma, rel=0.02)
