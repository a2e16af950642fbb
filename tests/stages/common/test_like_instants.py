import pytest
import torch

from mocoexp.models.motion.mslr_fields import UNIT, MslrFields
from mocoexp.models.movie import Movie
from mocoexp.models.template import Template
from mocoexp.operators.grids import positions
from mocoexp.stages.common.like_instants import appearances, group_alike


def spread(points, groups):
    scatter = sum((points[rows] - points[rows].mean(0)).square().sum() for rows in groups)
    return float((scatter / len(points)).sqrt())


@pytest.mark.parametrize("seed", range(3))
def test_groups_cover_the_steps_once_within_each_limit(seed):
    points = torch.randn(200, 2, generator=torch.Generator().manual_seed(seed))
    groups = group_alike(points, 0.3, 200, 12)
    assert sorted(torch.cat(groups).tolist()) == list(range(200))
    assert max(map(len, groups)) <= 12 and spread(points, groups) <= 0.3 and len(groups) < 60
    assert len(group_alike(points, 1e-3, 20, 200)) == 20


def test_a_rare_pose_keeps_its_own_group_and_a_still_body_is_cut_evenly():
    points = torch.zeros(17, 3)
    points[5] = 4
    groups = group_alike(points, 0.1, 100, 4)
    assert [5] in [rows.tolist() for rows in groups]
    assert sorted(map(len, groups)) == [1, 4, 4, 4, 4]


def test_distances_are_in_voxels_and_count_intensity_too():
    template = Template((32, 32), 4, rank=1)
    blob = torch.exp(-positions((32, 32)).square().sum(0) / 0.05)
    template.image.data[..., 0] = template.intensity.modes.data[0, 0] = blob
    template.intensity.courses.data[3] = 1
    fields = MslrFields((8, 8), 4, (), rigid=True)
    fields.pose.data[1, 0] = 0.5 / 32 / UNIT
    points = appearances(Movie(4, template, fields), torch.Generator().manual_seed(0))
    apart = (points - points[0]).norm(dim=1)
    assert apart[1] == pytest.approx(0.5, rel=0.1) and apart[2] < 1e-3
    a_voxel = (blob.roll(1, 0) - blob).norm()
    assert apart[3] == pytest.approx(float(0.1 * blob.norm() / a_voxel), rel=0.05)
