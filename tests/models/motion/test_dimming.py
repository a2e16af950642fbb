import h5py
import pytest
import torch

from mocoexp.models.motion.dimming import DimmingMovie, divergence, lung_share
from mocoexp.models.motion.mslr_fields import UNIT, MslrFields
from mocoexp.models.states import StaticImage
from mocoexp.models.storage import read_model, write_model
from mocoexp.operators.grids import positions


def test_airy_tissue_keeps_its_mass_and_solid_tissue_its_brightness():
    image = torch.full((24, 24), 0.03, dtype=torch.complex64)
    image[:, 12:] = 0.9
    fields = MslrFields((12, 12), 1, (), rank=1)
    fields.factors.courses.data[:] = 1
    fields.factors.modes.data[0, 0] = -0.2 * positions((12, 12))[0] / UNIT
    movie = DimmingMovie(1, StaticImage(image), fields)
    movie.dimming.data[0] = 1
    with h5py.File.in_memory() as file:
        write_model(file.create_group("movie"), movie)
        frame = read_model(file["movie"]).frame(0).real
    assert (frame[12, 5], frame[12, 18]) == pytest.approx((0.8 * 0.03, 0.9), rel=2e-3)


def test_a_vessel_counts_as_lung_and_the_liver_does_not():
    image = torch.full((32, 32), 0.08)
    image[:, 16:] = image[10, 6] = 0.7
    share = lung_share(image, (16, 16))
    assert (share[5, 3], share[5, 13]) == (1, 0)


def test_divergence_adds_the_stretch_along_each_axis_and_ignores_shear():
    x, y = positions((6, 6)) * 6
    found = divergence(torch.stack([0.1 * x + y, 0.2 * y])[None])
    torch.testing.assert_close(found, torch.full((1, 1, 6, 6), 0.3))
