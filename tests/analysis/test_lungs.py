"""Lung volumes and both maps of ventilation, against the phantom's truth."""

import dataclasses

import nibabel
import numpy as np
import pytest
import torch

from mocoexp.analysis.findings import analyse
from mocoexp.analysis.lungs import volumes
from mocoexp.analysis.lungs.segmenting import find_lungs
from mocoexp.data.phantom import acquiring
from mocoexp.errors import InputError
from mocoexp.models.movie import Movie
from mocoexp.models.states import StateFields, StaticImage
from mocoexp.operators.grids import resize_linear
from mocoexp.operators.warping.warp import warp_adjoint
from mocoexp.prepare.preparation import prepare

KINDS = ("jacobian", "specific")


@pytest.fixture(scope="module")
def with_defect(true_movie):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(acquiring, "coil_maps", lambda points, *_: torch.ones_like(points[:1]) + 0j)
        keys = {"ventilated": True, "defect_mm": 60, "readout": "diameter", "tr_s": 0.5 / 40}
        return true_movie((96, 80), 16, 0.5, **keys)


def test_true_fields_and_images_give_the_defect_and_the_volumes(with_defect):
    scan, movie, geometry = with_defect
    found = analyse(movie, geometry, scan.truth)
    metrics, true_area = found.metrics, scan.truth.lung_voxels[found.frame] * 0.35**2
    assert metrics["lung_area_cm2"] == pytest.approx(true_area, rel=0.05)
    assert metrics["tidal_volume_error"] < 0.1
    for kind in KINDS:
        assert metrics[f"ventilation_r_{kind}"] > 0.9
        assert abs(metrics[f"defect_share_{kind}"]) < 0.15
        assert metrics[f"defect_percent_{kind}"] == pytest.approx(18, abs=5)
        assert metrics[f"{kind}_resolution_mm"] < 40
    assert metrics["lung_specific_ventilation"] == pytest.approx(metrics["lung_jacobian"] - 1, 0.1)
    assert found.warnings == []
    assert found.rendered_pictures()["Flow-volume loops"].std() > 0


def test_healthy_lungs_in_3d_have_no_defect(true_movie):
    scan, movie, geometry = true_movie((40, 30, 34), 16, 0.5, ventilated=True, tr_s=0.5)
    found = analyse(movie, geometry, scan.truth)
    true_ml = scan.truth.lung_voxels[found.frame] * 0.84**3
    assert found.metrics["lung_volume_ml"] == pytest.approx(true_ml, rel=0.1)
    assert found.metrics["tidal_volume_error"] < 0.1
    assert found.metrics["defect_percent_jacobian"] < 5
    assert found.metrics["defect_percent_specific"] < 5


def test_the_readouts_show_a_defect_that_stiff_fields_and_a_fixed_template_hide(
    with_defect, true_movie, tmp_path
):
    scan, _, geometry = with_defect
    data = prepare(dataclasses.replace(scan, truth=None), tmp_path)
    stiff = true_movie((96, 80), 16, 0.5, ventilated=True, tr_s=0.5)[1].motion
    images = torch.from_numpy(scan.truth.images) * data.facts["scale"]
    pushed = [warp_adjoint(x, stiff.fields, scan.matrix).sum(0) for x in (images, 0 * images + 1)]
    movie = Movie(16, StaticImage(pushed[0] / pushed[1].clamp(min=0.1) + 0j), stiff)

    blind = analyse(movie, geometry, scan.truth)
    assert abs(blind.metrics["lung_specific_ventilation"]) < 0.03
    assert "defect_percent_specific" not in blind.metrics
    assert "Jacobian ventilation" not in blind.pictures and blind.warnings == []
    assert "No ventilation maps: they could not show a defect" in " ".join(blind.notes)
    asked = analyse(movie, geometry, lungs={"smoothing_mm": 5})
    assert (
        "Jacobian ventilation" in asked.pictures and "defect_percent_jacobian" not in asked.metrics
    )
    assert asked.warnings[0].startswith("The ventilation maps could miss a defect, as the images")

    found = analyse(movie, geometry, scan.truth, data=data)
    assert found.metrics["defect_share_jacobian"] > 0.9
    assert found.metrics["defect_share_specific"] < 0.5
    assert found.metrics["lung_specific_ventilation"] > 0.1
    assert found.warnings[0].startswith("The Jacobian map of ventilation could miss a defect")
    assert "defect_percent_jacobian" not in found.metrics


def test_the_users_mask_replaces_the_automatic_one(with_defect, tmp_path):
    _, movie, geometry = with_defect
    both = analyse(movie, geometry, folder=tmp_path).metrics
    image = nibabel.load(tmp_path / "lung_mask.nii.gz")
    left = image.get_fdata() * (np.arange(80) > 40)[:, None, None]
    nibabel.save(nibabel.Nifti1Image(left, image.affine), path := tmp_path / "left.nii")
    one = analyse(movie, geometry, lungs={"mask": path}).metrics
    assert one["lung_area_cm2"] == pytest.approx(left.sum() * 0.35**2, rel=0.02)
    assert one["defect_percent_jacobian"] < 2 < 10 < both["defect_percent_jacobian"]
    with pytest.raises(InputError, match=r"analysis\.lungs\.mask: cannot read"):
        analyse(movie, geometry, lungs={"mask": tmp_path / "absent.nii"})


def test_a_body_that_only_shifts_has_no_ventilation(with_defect):
    scan, _, geometry = with_defect
    fields = resize_linear(torch.sin(torch.arange(16.0)).view(16, 1, 1, 1) / 40, (2, 2))
    motion = StateFields(fields.repeat(1, 2, 1, 1), torch.arange(16))
    movie = Movie(16, StaticImage(torch.from_numpy(scan.truth.images[0]) + 0j), motion)
    assert "do not fill the lungs" in " ".join(analyse(movie, geometry).notes)


def test_a_solid_body_has_no_lungs():
    radius = np.hypot(*np.ogrid[-20:20, -20:20])
    assert find_lungs((radius < 17) * (1 - 0.3 * (radius < 8))) is None


def test_tidal_volume_and_loops_of_a_sine():
    curve = 3000 - 250 * np.cos(2 * np.pi * (np.arange(400) * 0.05 + 1) / 4)
    assert volumes.tidal_volume(curve) == pytest.approx(500)
    assert volumes.tidal_volume(np.repeat([0, 5, 4.9, 5, 0, 5, 0], 3)) == pytest.approx(5)
    volume, flow = volumes.flow_volume_loops(curve, volumes.flow_out(curve, 0.05))["mean breath"]
    assert flow.max() == pytest.approx(250 * 2 * np.pi / 4, rel=0.03)
    assert volume[flow.argmax()] == pytest.approx(3000, abs=20)
    assert flow[: len(flow) // 3].max() < 1
