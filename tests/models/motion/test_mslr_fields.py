import io
import math

import h5py
import pytest
import torch

from mocoexp.data.geometry import Geometry
from mocoexp.errors import InputError
from mocoexp.models.factors import Factors
from mocoexp.models.motion.mslr_fields import LEVER, MslrFields, start_mslr_fields
from mocoexp.models.movie import Movie
from mocoexp.models.regularisers.smoothness import Sliding
from mocoexp.models.states import StaticImage
from mocoexp.models.storage import read_model, write_model
from mocoexp.models.template import Template, start_template
from mocoexp.operators.grids import positions

GEOMETRY = Geometry((24, 20), 6)
TIMES = torch.arange(6) + 0.5


def seeded():
    return torch.Generator().manual_seed(0)


def filled(model):
    generator = seeded()
    for parameter in model.parameters():
        parameter.data = torch.randn(parameter.shape, generator=generator)
    return model


def test_a_rigid_turn_is_rigid_in_millimetres_on_an_oblong_field_of_view():
    fields = MslrFields((8, 6), 1, (), rigid=True, sides=(300, 150))
    fields.pose.data[0] = torch.tensor([2, -1, 0.1 * LEVER])
    sides = torch.tensor([300.0, 150.0])[:, None, None]
    rows, columns = positions((8, 6)) * sides
    cos, sin = math.cos(0.1), math.sin(0.1)
    moved = torch.stack([cos * rows + sin * columns + 6, cos * columns - sin * rows - 3])
    found = (positions((8, 6)) + fields(torch.tensor([0.5]))[0]) * sides
    torch.testing.assert_close(found, moved, atol=2e-3, rtol=0)


def test_typical_items_have_the_second_moments_of_the_series():
    factors = filled(Factors((5, 4), 2, 9, rank=3, widths=()))
    series, typical = (
        factors(torch.arange(9)).flatten(1),
        factors.typical(torch.tensor([0])).flatten(1),
    )
    torch.testing.assert_close(typical.T @ typical / 3, series.T @ series / 9, atol=0.01, rtol=0.01)


@pytest.mark.parametrize("n_steps", [2, 9])
def test_principal_modes_rebuild_the_series(n_steps):
    factors = filled(Factors((5, 4), 2, n_steps, rank=3, widths=()))
    modes, courses, sizes = factors.principal_modes()
    series = factors(torch.arange(n_steps)).flatten(1).detach()
    torch.testing.assert_close(courses @ modes.flatten(1), series, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(sizes, torch.linalg.svdvals(series)[:3] / math.sqrt(n_steps * 20))


def test_fields_carry_over_to_more_steps_a_frame():
    options = {"rank": 2, "rigid": True, "blocks": [8]}
    earlier = filled(start_mslr_fields(None, GEOMETRY, 1, seeded(), **options))
    later = start_mslr_fields(earlier, GEOMETRY, 3, seeded(), **options)
    torch.testing.assert_close(later(TIMES), earlier(TIMES))
    assert not torch.allclose(later(TIMES + 0.3), earlier(TIMES))


def test_a_template_keeps_its_picture_on_a_finer_grid_and_drops_faint_modes():
    wave = torch.exp(-40 * positions((24, 20)).square().sum(0))
    template = Template((24, 20), 6, rank=2)
    template.image.data[..., 0] = wave
    template.intensity.modes.data[:, 1] = torch.stack([3 * wave, 1e-3 * wave.roll(3, 0)])
    template.intensity.courses.data = torch.stack([TIMES, TIMES.cos()], 1)
    earlier = Movie(6, template)
    before = earlier.frame(4)
    later = start_template(
        earlier, GEOMETRY, 3, seeded(), (36, 32), rank=4, least_size=0.01, trial_voxels=0
    )
    assert later.rank == 1
    torch.testing.assert_close(
        Movie(6, later, order=3).frame(4, (24, 20)), before, atol=2e-3, rtol=0
    )


@pytest.mark.parametrize(("trial_voxels", "first", "later"), [(0, 0, 0), (100, 1, 1), (1000, 2, 2)])
def test_a_first_template_tries_a_mode_on_any_matrix(trial_voxels, first, later):
    movie, ranks = Movie(6, StaticImage(torch.ones(24, 20, dtype=torch.complex64))), []
    for matrix in (24, 20), (36, 32):
        template = start_template(
            movie, GEOMETRY, 1, seeded(), matrix, 4, trial_voxels=trial_voxels
        )
        movie = Movie(6, filled(template))
        ranks.append(template.rank)
    assert ranks == [first, later]


def test_a_stored_movie_gives_the_same_frames():
    motion = MslrFields((6, 5), 6, (4,), rank=1, steps_per_frame=2, rigid=True)
    shading = StaticImage(torch.ones(3, 3, dtype=torch.complex64))
    movie = filled(Movie(6, Template((12, 10), 6, 1, (6,)), motion, (10, 8), 2, 3, shading))
    with h5py.File(io.BytesIO(), "w") as file:
        write_model(file, movie)
        stored = read_model(file)
    assert torch.equal(stored.frame(3), movie.frame(3))
    assert torch.equal(stored.displacement(3), movie.displacement(3))


def test_sliding_costs_less_than_tearing():
    shear, tear = torch.zeros(2, 1, 2, 10, 10)
    shear[0, 0, :, 5:] = 1
    tear[0, 0, 5:, :] = 1
    penalty = Sliding(1, stiffness=10, rounding=1e-6)
    assert penalty(shear, 2).item() == pytest.approx(0.1, abs=1e-4)
    assert penalty(tear, 2).item() == pytest.approx(0.1 + 10 * 0.2, abs=1e-4)


@pytest.mark.parametrize("blocks", [[0], [8.5], 8, ["a"]])
def test_bad_block_widths_are_refused(blocks):
    with pytest.raises(InputError, match="blocks"):
        start_mslr_fields(None, Geometry((24, 20), 4), 1, torch.Generator(), blocks=blocks)


@pytest.mark.parametrize(("carried", "peak_row"), [(False, 5), (True, 3)])
def test_a_carried_deformation_goes_along_with_the_body(carried, peak_row):
    fields = MslrFields((10, 10), 1, (), rank=1, rigid=True, carried=carried)
    fields.factors.modes.data[0, 1, 5, 4], fields.factors.courses.data[0] = 3.0, 1.0
    fields.pose.data[0, 0] = 20  # two control points
    expected = torch.zeros(2, 10, 10)
    expected[0], expected[1, peak_row, 4] = 0.2, 0.03
    torch.testing.assert_close(fields(TIMES[:1])[0], expected)
