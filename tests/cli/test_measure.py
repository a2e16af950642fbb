"""`mocoexp measure` and the error bars, on one small real fit."""

import json

import numpy as np
import pytest

import mocoexp
from mocoexp.analysis.store import Findings

FIT = ["method=moco_joint", "effort=0.15", "dataset=phantom_tiny", "dataset.belt=true"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    follow = "+analysis.follow.dome={point:[30,-55]}"
    return mocoexp.run(
        [*FIT, "monitor.pictures=false", follow], tmp_path_factory.mktemp("run")
    ).folder


def test_a_finished_run_is_measured_further_without_a_fit(run, command):
    kept = {name: (run / name).read_bytes() for name in ("result.h5", "config.yaml")}
    status, said = command(
        "measure", run, "analysis.follow.again={point:[30,-55]}", "analysis.cycles=[breath]"
    )
    assert status == 0 and "travel_mm_again" in said and "travel_mm_dome" not in said
    metrics = json.loads((run / "metrics.json").read_text())
    assert metrics["travel_mm_again"] == metrics["travel_mm_dome"] > 2 and "psnr_db" in metrics
    found = Findings.open(run / "analysis.h5")
    assert {"Following dome", "Following again"} <= set(found.animations) and found.previews
    assert all((run / name).read_bytes() == content for name, content in kept.items())
    assert command("report", run)[0] == 0
    assert "data:image/webp" in (run / "report.html").read_text()


def test_the_users_lung_mask_replaces_the_figures(run, command, tmp_path):
    mask = np.zeros((32, 28))
    mask[6:18, 6:11] = 1
    np.save(tmp_path / "right.npy", mask)
    assert command("measure", run, f"analysis.lungs.mask={tmp_path / 'right.npy'}")[0] == 0
    metrics = json.loads((run / "metrics.json").read_text())
    assert metrics["lung_area_cm2"] == pytest.approx(60 * 1.05**2, rel=0.05)


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("seed=3", "keys under analysis"),
        ("analysis.folow.a={point:[0,0]}", "Did you mean analysis.follow"),
        ("analysis.follow.a={point:[0,900]}", "outside the matrix"),
        ("analysis.views.a={slices:2}", "3D scan"),
    ],
)
def test_a_slip_changes_nothing(run, command, override, words):
    before = (run / "run.json").read_text()
    status, said = command("measure", run, override)
    assert status != 0 and words in said and (run / "run.json").read_text() == before


def test_halves_foretell_an_error_that_is_all_noise(run_tiny, command):
    still = ["dataset.breathing_mm=0", "dataset.noise=0.3", "dataset.tr_s=0.02", "dataset.frames=1"]
    asked = run_tiny("method=gridding", *still, "analysis.halves=true")
    assert asked.metrics["true_over_halves_image"] == pytest.approx(1, abs=0.35)
    later = run_tiny("method=gridding", *still).folder
    assert command("measure", later, "analysis.halves=true")[0] == 0
    found = Findings.open(later / "analysis.h5")
    assert found.metrics["true_over_halves_image"] == asked.metrics["true_over_halves_image"]
    assert "%" in found.units["Error bars of the images"]
