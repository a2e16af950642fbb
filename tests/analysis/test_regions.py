import dataclasses

import numpy as np
import pytest
import torch

from mocoexp.analysis.gathering.context import TraceContext
from mocoexp.analysis.gathering.series import MovieFrames
from mocoexp.analysis.regions import parse_regions, place
from mocoexp.data.geometry import Geometry
from mocoexp.data.phantom.simulate import make_phantom
from mocoexp.errors import InputError
from mocoexp.models.movie import Movie
from mocoexp.models.states import StateImages


def test_boxes_are_in_mm_from_the_centre_voxel():
    assert place(((0, 10), (6, 0.1)), (9, 10), (2, 5)) == (slice(3, 6), slice(7, 8))
    assert place(((-8, 0), (10, 5)), (9, 10), (2, 5)) == (slice(0, 3), slice(5, 6))
    assert place(((50, 0), (10, 5)), (9, 10), (2, 5)) is None
    assert parse_regions({"a": {"centre": [1, 2], "size": 3}}, 2) == {"a": ((1, 2), (3, 3))}


@pytest.mark.parametrize(
    "box",
    [
        None,
        [1, 2],
        {"centre": [0, 0]},
        {"center": [0, 0], "size": 2},
        {"centre": [0, 0, 0], "size": 2},
        {"centre": [0, 0], "size": [2, 0]},
        {"centre": ["a", 0], "size": 2},
    ],
)
def test_a_wrong_box_is_named(box):
    with pytest.raises(InputError, match=r"analysis\.regions\.mine"):
        parse_regions({"mine": box}, 2)


@pytest.mark.parametrize(("seed", "weighting"), [(1, "ute"), (2, "ute"), (4, "bright_blood")])
def test_the_diaphragm_is_found_in_a_patient_lying_any_way(seed, weighting):
    scan = make_phantom((64, 54), 16, coils=1, seed=seed, weighting=weighting, step_s=0.5)
    true_box = place(scan.truth.regions["diaphragm"], scan.matrix, scan.voxel_mm)
    geometry = Geometry(scan.matrix, 16, scan.voxel_mm, 0.5)
    turned = np.flip(scan.truth.images, 1).transpose(0, 2, 1).copy()
    for images, axis, sign in ((scan.truth.images, 0, 1), (turned, 1, -1)):
        geometry = dataclasses.replace(geometry, matrix=images.shape[1:])
        movie = Movie(16, StateImages(torch.from_numpy(images) + 0j, torch.arange(16)))
        found = TraceContext(MovieFrames(movie, geometry), None, {}).diaphragm
        assert (found.axis, found.sign) == (axis, sign)
        rows = np.arange(64)[::sign][found.box[axis]]
        assert abs(rows.mean() - np.arange(64)[true_box[0]].mean()) < 4
