import pytest
import torch

from mocoexp.prepare.calibration.still_fit import StillFit, _Waves


def points_in_ball(n_axes, count, radius):
    points = radius * (
        2 * torch.rand(count, n_axes, generator=torch.Generator().manual_seed(0)) - 1
    )
    return points[points.norm(dim=1) <= radius]


@pytest.mark.parametrize("n_axes", [1, 2, 3])
def test_the_factored_sum_is_the_fourier_sum_and_has_its_adjoint(n_axes):
    torch.manual_seed(0)
    points, places = points_in_ball(n_axes, 60, 3), torch.linspace(-0.6, 0.5, 5).double()
    waves = _Waves(points, places, torch.complex128)
    voxels = torch.cartesian_prod(*[places] * n_axes).reshape(-1, n_axes)
    matrix = torch.exp(-2j * torch.pi * (points.double() @ voxels.T))
    cubes, samples = (torch.randn(2, n, dtype=torch.complex128) for n in matrix.shape[::-1])
    torch.testing.assert_close(waves.forward(cubes), cubes @ matrix.T)
    torch.testing.assert_close(waves.adjoint(samples), samples @ matrix.conj())


def test_a_point_between_the_voxels_is_fitted_with_its_slopes():
    points, place = points_in_ball(2, 900, 4), torch.tensor([0.313, -0.27])
    samples = torch.exp(-2j * torch.pi * (points @ place))[None]
    counts = torch.arange(len(points)) % 5 > 0
    fit = StillFit(points, counts, 4, 1.5)
    images = fit.images(torch.where(counts, samples, 99))
    assert (fit.samples(images) - samples).norm() < 0.003 * samples.norm()
    slopes = -2j * torch.pi * place[:, None, None] * samples
    assert (fit.slopes(images) - slopes).norm() < 0.01 * slopes.norm()
