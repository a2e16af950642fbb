import h5py
import pytest
import torch
from torch.nn import functional

from mocoexp.data.geometry import Geometry
from mocoexp.errors import InputError
from mocoexp.models.motion.generator import convolve, start_generated_fields
from mocoexp.models.regularisers.smoothness import TotalVariation
from mocoexp.models.states import StateFields
from mocoexp.models.storage import read_model, write_model

TIMES = torch.arange(6) + 0.5


def start(matrix=(12, 9), earlier=None, steps=1, **options):
    chance = torch.Generator().manual_seed(0)
    return start_generated_fields(earlier, Geometry(matrix, 6), steps, chance, **options)


def moving(*arguments, **options):
    fields = start(*arguments, **options)
    fields.latents.data.normal_(1, 2, generator=torch.Generator().manual_seed(1))
    return fields


@pytest.mark.parametrize("shape", [(1, 4, 5, 3, 6), (3, 4, 1, 2, 2)])
def test_convolving_by_slices_gives_conv3d_and_its_gradients(shape):
    torch.manual_seed(0)
    inputs = [torch.randn(size, requires_grad=True) for size in (shape, (2, 4, 3, 3, 3), (2,))]
    found, expected = convolve(*inputs), functional.conv3d(*inputs, padding=1)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)
    direction = torch.randn_like(expected)
    gradients = [torch.autograd.grad(values, inputs, direction) for values in (found, expected)]
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("matrix", "grid"), [((32, 21), (16, 10)), ((9, 7, 3), (9, 7, 3)), ((64, 48, 2), (16, 12, 2))]
)
@pytest.mark.parametrize("doublings", [0, 2])
def test_fields_lie_on_the_control_grid_and_start_small(matrix, grid, doublings):
    fields = start(matrix, control_points=16, features=[8, 8], doublings=doublings)(TIMES)
    assert fields.shape == (6, len(grid), *grid)
    assert 0 < fields[:, 0].abs().max() < 0.01


@pytest.mark.parametrize("matrix", [(12, 9), (8, 7, 6)])
@pytest.mark.parametrize("latent_size", [1, 3])
def test_aligning_changes_the_latents_and_not_the_fields(matrix, latent_size):
    fields = moving(matrix, latent_size=latent_size)
    before = fields(TIMES)
    aligned = fields.aligned()
    assert (aligned.latents - fields.latents).abs().max() > 0.5
    torch.testing.assert_close(aligned(TIMES), before, atol=1e-6, rtol=0)
    assert torch.equal(fields(TIMES), before)


def test_a_unit_of_the_aligned_latent_is_a_hundredth_of_the_side():
    fields = moving((12, 12), latent_size=1, slope=1.0).aligned()
    step = fields.fields_at(torch.tensor([[0.0], [1.0]])).diff(dim=0)
    assert step.square().sum(1).mean().sqrt().item() == pytest.approx(0.01, rel=1e-3)


def test_a_later_level_continues_the_fields_with_more_steps():
    earlier = moving()
    later = start(earlier=earlier, steps=3)
    assert len(later.latents) == 18
    torch.testing.assert_close(later(TIMES), earlier(TIMES))


def test_the_temporal_penalty_is_the_mean_absolute_step():
    fields = start(latent_size=2)
    fields.latents.data[3:] = torch.tensor([3.0, -4.0])
    terms = fields.temporal_penalties({"temporal": TotalVariation(1, rounding=1e-6)})
    assert terms["temporal"].item() == pytest.approx(7 / 12, abs=1e-4)


def test_it_comes_back_from_a_file(tmp_path):
    fields = moving((8, 7, 6), steps=2).aligned()
    with h5py.File(tmp_path / "model.h5", "w") as file:
        write_model(file, fields)
        assert torch.equal(read_model(file)(TIMES), fields(TIMES))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"latent_size": 0}, "latent_size"),
        ({"features": []}, "features"),
        ({"features": [4], "doublings": 2}, "at most 1"),
        ({"earlier": StateFields(torch.zeros(1, 2, 2, 2), torch.zeros(6).long())}, "state_fields"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        start(**options)
