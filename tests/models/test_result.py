from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from scipy import ndimage

import mocoexp
from mocoexp.analysis.deformation import inverse_errors
from mocoexp.data.geometry import Geometry
from mocoexp.models.states import StateFields

VERSION_1 = Path(__file__).parent / "result_v1.h5"


def shifting_dot():
    """A dot at (2, 3) of a 6 x 5 image. Frame 1 pulls from one row further on."""
    image = torch.zeros(6, 5, dtype=torch.complex64)
    image[2, 3] = 2j
    fields = torch.zeros(2, 2, 2, 2)
    fields[1, 0] = 1 / 6
    motion = StateFields(fields, torch.arange(2))
    movie = mocoexp.Movie(2, mocoexp.StaticImage(image), motion)
    return mocoexp.Result(movie, Geometry((6, 5), 2, voxel_mm=(2.0, 3.0), frame_s=0.5))


def check(result):
    assert len(result) == len(list(result)) == 2
    assert result.geometry == shifting_dot().geometry
    assert result[0][2, 3] == pytest.approx(2j) and result[-1][1, 3] == pytest.approx(2j, abs=1e-5)
    np.testing.assert_allclose(result.displacement(1)[:, 2, 2], [1, 0], atol=1e-6)
    np.testing.assert_allclose(result.displacement(1, inverse=True)[:, 2, 2], [-1, 0], atol=1e-6)
    with pytest.raises(IndexError):
        result[2]


def test_the_inverse_error_is_that_of_the_inverse_that_users_get():
    fields = 0.012 * torch.randn(1, 2, 9, 8, generator=torch.Generator().manual_seed(0))
    image = mocoexp.StaticImage(torch.zeros(27, 32, dtype=torch.complex64))
    movie = mocoexp.Movie(1, image, StateFields(fields, torch.arange(1)))
    result = mocoexp.Result(movie, Geometry((27, 32), 1))
    inside = np.pad(np.ones((7, 6), bool), 1)
    starts = np.mgrid[1:27:3, 0:32:4][:, inside]
    there = result.displacement(0)[:, starts[0], starts[1]]
    inverse = result.displacement(0, inverse=True)
    back = [ndimage.map_coordinates(part, starts + there, order=1) for part in inverse]
    misses = np.linalg.norm(there + back, axis=0)
    np.testing.assert_allclose(inverse_errors(fields, (27, 32), inside), misses, atol=1e-5)
    assert 0.01 < misses.mean() < 0.3 * np.linalg.norm(there, axis=0).mean()


def test_a_result_survives_its_file(tmp_path):
    shifting_dot().save(tmp_path / "result.h5")
    check(mocoexp.load(tmp_path))


def test_format_version_1_stays_readable():
    check(mocoexp.load(VERSION_1))


def test_files_that_cannot_be_read_say_why(tmp_path):
    path = tmp_path / "result.h5"
    with pytest.raises(mocoexp.InputError, match="does not exist"):
        mocoexp.load(tmp_path)
    shifting_dot().save(path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(mocoexp.InputError, match="Upgrade"):
        mocoexp.load(path)
    path.write_bytes(path.read_bytes()[:999])
    with pytest.raises(mocoexp.InputError, match="damaged"):
        mocoexp.load(path)


def test_format_version_2_gives_each_readout_its_state():
    """States of 1 and 5: frame 0 has three readouts in the first, and frame 1 all in the second."""
    result = mocoexp.load(VERSION_1.with_name("result_v2.h5"))
    assert [frame[1, 2] for frame in result] == pytest.approx([2, 5])


def test_format_version_3_crops_the_oversampling():
    result = mocoexp.load(VERSION_1.with_name("result_v3.h5"))
    np.testing.assert_allclose(result[:], shifting_dot()[:][..., 1:4], atol=1e-6)
    assert result.geometry.slice_mm == 8
