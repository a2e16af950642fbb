import itertools

import pytest
import torch

from mocoexp.data.phantom.simulate import make_phantom
from mocoexp.models.motion.mslr_fields import start_mslr_fields
from mocoexp.models.movie import Movie
from mocoexp.models.regularisers.norms import Tikhonov
from mocoexp.models.regularisers.smoothness import TotalVariation
from mocoexp.models.states import StaticImage
from mocoexp.models.subspace import SubspaceImages
from mocoexp.operators.warping.fields import jacobian_determinant
from mocoexp.prepare.preparation import prepare
from mocoexp.stages.joint.basis import salient_axes
from mocoexp.stages.joint.budget import Budget
from mocoexp.stages.joint.deformation import Deformation
from mocoexp.stages.joint.image_fit import ImageFit, Penalties
from mocoexp.stages.joint.order import sweep_frames
from mocoexp.stages.joint.parts import Instant, Level
from mocoexp.stages.joint.plateau import Plateau
from mocoexp.stages.joint.readouts import Readouts, validation_readouts
from mocoexp.stages.joint.solver import Surrogate


def seeded():
    return torch.Generator().manual_seed(0)


def random_images(matrix=(12, 10), grid=(8, 6), n_steps=16):
    torch.manual_seed(0)
    return SubspaceImages(
        torch.randn(*matrix, 2), torch.randn(3, *grid, 2), torch.randn(n_steps, 3)
    )


def ended(errors, max_epochs=20):
    plateau = Plateau(max_epochs, cooling=0.5, tolerance=0.1)
    for error in errors:
        plateau.add(error)
        if plateau.is_over:
            return plateau


def test_a_level_cools_down_once_its_error_has_levelled_off():
    plateau = ended(itertools.chain([8, 4, 2, 1], itertools.repeat(1)))
    assert (plateau.n_held, len(plateau.errors), plateau.is_capped) == (6, 9, False)
    assert plateau.rate(0) == 0


def test_a_level_whose_error_keeps_falling_ends_at_its_limit_and_knows_it():
    plateau = ended(0.9**epoch for epoch in itertools.count())
    assert (len(plateau.errors), plateau.is_capped) == (20, True)


def test_principal_components_give_the_same_series():
    images, times = random_images(), torch.arange(16) + 0.5
    principal = images.principal(3, 0)
    torch.testing.assert_close(principal(times), images(times), atol=1e-4, rtol=0)
    torch.testing.assert_close(principal.basis.T @ principal.basis / 16, torch.eye(3))


def test_a_small_lesion_ranks_above_noise_of_more_energy():
    torch.manual_seed(0)
    coefficients = 0.05 * torch.randn(6, 40, 40, 2) * torch.linspace(2, 1, 6).view(-1, 1, 1, 1)
    curve = torch.tensor([0, 0, 0, 0, 0.6, 0.8])
    coefficients[:, 10:13, 10:13, 0] += 0.7 * curve.view(-1, 1, 1)
    flat = coefficients.flatten(1)
    assert abs(torch.linalg.eigh(flat @ flat.T).eigenvectors[:, -1] @ curve) < 0.3
    axes = salient_axes(coefficients)
    assert abs(axes[0] @ curve) > 0.95
    torch.testing.assert_close(axes @ axes.T, torch.eye(6), atol=1e-5, rtol=0)


def test_the_solver_reaches_the_minimum_of_its_stated_cost():
    torch.manual_seed(0)
    images, gradient = torch.randn(2, 2, 6, 7, 2)
    gain = torch.polar(1 + torch.rand(6, 7), torch.randn(6, 7))
    scales, penalty = torch.tensor([[1.0, 3], [2, 6]]), TotalVariation(0.5, rounding=0.5)
    surrogate = Surrogate(torch.full((2, 6, 7), 1.5), gain, scales, penalty)
    change = surrogate.solve(images, gradient, 0.2, 300).requires_grad_()
    turned = torch.view_as_real(torch.view_as_complex(images + change) * gain / gain.abs())
    parts = (turned.movedim(-1, 1) * scales[..., None, None]).flatten(0, 1)[None]
    curvature = 1.5 * (change * gain.abs()[..., None]).square().sum()
    cost = (gradient * change).sum() + curvature / 2 + 0.2 * 42 * penalty(parts, 2)
    assert torch.autograd.grad(cost, change)[0].abs().max() < 1e-2


def test_a_pass_sums_the_gradient_of_the_data_term(tiny_acquisition):
    data = tiny_acquisition
    images = random_images(data.matrix, (16, 14))
    fields = start_mslr_fields(None, data.geometry, 1, seeded(), 8, [], rank=2)
    fields.factors.courses.data.normal_()
    fit = ImageFit(Movie(16, images, fields, order=3), Penalties(Tikhonov(0), None, 1, 1))
    is_validation = validation_readouts(data, 0.1, seeded())
    fit.start_level(images, images.grid, Readouts(data, 1, 1.0, is_validation, seeded()))
    fit.start_pass()
    fit.add(torch.arange(16)[:, None])
    fit.readouts.sum_by(lambda sums: None)
    samples = data.frames(torch.arange(16))
    fit.movie.requires_grad_()
    residual = data.sense(samples).forward(fit.movie(samples.times)) - samples.kspace
    energy = (residual.abs().square() * samples.weights[:, None]).sum()
    plain = torch.autograd.grad(energy / 2, [fit.images.template, fit.images.coefficients])
    assert fit.readouts.errors.sum().item() == pytest.approx(energy.item(), rel=1e-4)
    # That of the coefficients is per voxel of their grid, which has a quarter as many.
    for found, wanted in zip(fit.gradients, (plain[0][None], plain[1] / 4), strict=True):
        assert (found.sum(0) - wanted).norm() < 1e-3 * wanted.norm()


def test_folds_are_penalised_and_those_left_are_undone_with_a_warning(tiny_acquisition):
    def make(*arguments):
        return start_mslr_fields(*arguments, control_points=8, blocks=[], rank=1, start_size=30)

    part, still = Deformation(make), Movie(1, StaticImage(torch.zeros(4, 4, dtype=torch.cfloat)))
    part.upsample(Level(0, tiny_acquisition, 1, 1, 3, 1, still, seeded()))
    time = torch.tensor([0.5])
    assert part.penalties(Instant(time, None, part.fields(time)))["folding"] == 0
    part.fields.factors.courses.data[0] = 3
    assert jacobian_determinant(part.fields(time)).min() < 0
    assert part.penalties(Instant(time, None, part.fields(time)))["folding"] > 0.01
    assert "1 of 16 time steps folded" in part.finish()[0]
    assert jacobian_determinant(part.fields(time)).min() > 0


@pytest.mark.parametrize("readout", ["centre_out", "diameter", "stack_of_stars"])
def test_usual_orders_cover_kspace_in_every_frame(tmp_path, readout):
    scan = make_phantom((16, 12, 12), frames=8, coils=2, readout=readout, tr_s=0.01)
    assert sweep_frames(prepare(scan, tmp_path)) == 1


@pytest.mark.parametrize(
    ("matrix", "sides"),
    [((64, 48, 56), [40, 80]), ((128, 128), [40, 80, 160]), ((128, 96, 112), [40, 80, 160])],
)
def test_the_grids_double_alike_in_2d_and_3d(matrix, sides):
    assert [max(level) for level in Budget(10, 1.25, 24).levels(matrix)] == sides
