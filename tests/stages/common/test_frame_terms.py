import pytest
import torch

from mocoexp.models.movie import Movie
from mocoexp.models.states import StateFields, StaticImage
from mocoexp.operators.grids import resize_linear
from mocoexp.operators.warping.fields import invert_fields
from mocoexp.stages.common import frame_terms
from mocoexp.stages.common.frame_terms import FrameTerm, WholeScanTerm, sampling_norm


def moving(data, matrix, order):
    generator = torch.Generator().manual_seed(0)
    fields = 0.02 * torch.randn(data.n_frames, 2, 3, 3, generator=generator)
    motion = StateFields(resize_linear(fields, (16, 16)), torch.arange(data.n_frames))
    images = StaticImage(data.on_matrix(matrix).gridded() / 2)
    shading = StaticImage(1 + 0.2 * torch.randn(3, 3, dtype=torch.complex64, generator=generator))
    return Movie(data.n_frames, images, motion, data.matrix, 2, order, shading)


def by_autograd(data, samples, seen, image):
    residual = data.sense(samples).forward(seen) - samples.kspace
    energy = (residual.abs().square() * samples.weights[:, None]).sum()
    return energy.detach(), torch.view_as_complex(torch.autograd.grad(energy / 2, image)[0])


def assert_near(found, expected, tolerance):
    for one, other in zip(found, expected, strict=True):
        assert (one - other).norm() <= tolerance * other.norm()


@pytest.mark.parametrize("batch_voxels", [1, 2**22])
def test_the_gradient_through_motion_is_exact(tiny_acquisition, monkeypatch, batch_voxels):
    monkeypatch.setattr(frame_terms, "MAX_BATCH_VOXELS", batch_voxels)
    data, movie = tiny_acquisition, moving(tiny_acquisition, (40, 36), 3)
    samples = data.frames([6, 7], 2)
    expected = by_autograd(data, samples, movie(samples.times), movie.images.image)
    term, image = FrameTerm(data, movie, None), movie.images(samples.times)[0].detach()
    assert_near(term(3, image), expected, 1e-4)
    assert_near(term(3, None), term(3, image * 0), 1e-5)


def test_inverse_fields_come_near_the_exact_adjoint(tiny_acquisition):
    data, movie = tiny_acquisition, moving(tiny_acquisition, (40, 36), 3)
    exact = FrameTerm(data, movie, None)(3, None)[1]
    errors = []
    for fields in (invert_fields(movie.motion.fields), movie.motion.fields):
        inverse = StateFields(fields, movie.motion.state_of_frame)
        errors.append((FrameTerm(data, movie, inverse)(3, None)[1] - exact).norm() / exact.norm())
    # What remains is the change of volume, which the adjoint has and a warp lacks.
    assert errors[0] < 0.25 and errors[0] < errors[1] / 2


def test_the_normal_operator_gives_what_kspace_does(tiny_acquisition_3d):
    data = tiny_acquisition_3d
    images = StaticImage(data.gridded() / 2)
    samples = data.readouts(torch.arange(data.n_readouts))
    expected = by_autograd(data, samples, images(samples.times), images.image)
    assert_near(WholeScanTerm(data)(0, images(samples.times)[0].detach()), expected, 0.02)


def test_the_sampling_norm_is_that_of_the_exact_fourier_matrix(tiny_acquisition):
    view = tiny_acquisition.on_matrix((12, 12))
    term = FrameTerm(view, Movie(1, StaticImage(view.gridded())), None)
    trajectory, weights = term.sampling()
    points = torch.cartesian_prod(*[torch.arange(-6, 6) / 12] * 2)
    matrix = torch.exp(-2j * torch.pi * (trajectory[0] @ points.T)) * weights.T.sqrt() / 12
    expected = float(torch.linalg.matrix_norm(matrix, 2) ** 2)
    assert sampling_norm(term, view, torch.Generator()) == pytest.approx(expected, rel=0.05)
