"""A breath is measured only where the readouts show one, whatever the fields claim."""

import copy
import dataclasses
import json

import pytest

from mocoexp.analysis.findings import analyse
from mocoexp.data.phantom.simulate import make_phantom
from mocoexp.models.motion.mslr_fields import MslrFields
from mocoexp.models.movie import Movie
from mocoexp.models.states import StaticImage
from mocoexp.prepare.preparation import prepare

MATRIX, FRAMES, FRAME_S = (48, 40), 24, 0.5
KEYS = {"readout": "diameter", "tr_s": FRAME_S / 20, "coils": 2, "step_s": FRAME_S}
CLAIMS = ("breath", "tidal", "lung_", "defect", "heart_rate", "ventilation")


def claims(found):
    named = [*found.metrics, *found.traces, *(title.lower() for title in found.pictures)]
    return [name for name in named if any(word in name for word in CLAIMS)]


def prepared(scan, folder):
    return prepare(dataclasses.replace(scan, truth=None), folder, calibrate=False)


@pytest.fixture(scope="module")
def breathing(true_movie):
    return true_movie(MATRIX, FRAMES, FRAME_S, **KEYS)


@pytest.mark.parametrize("keys", [{}, {"uptake": True}, {"bulk_moves": 2}])
def test_a_true_breath_is_measured_without_a_doubt(true_movie, tmp_path, keys):
    scan, movie, geometry = true_movie(MATRIX, FRAMES, FRAME_S, **KEYS | keys)
    found = analyse(movie, geometry, scan.truth, data=prepared(scan, tmp_path))
    assert found.metrics["breathing_correlation"] > 0.95
    assert {"breaths_per_minute", "tidal_area_cm2"} <= found.metrics.keys()
    assert not [sentence for sentence in found.warnings if "ventilation" not in sentence]


@pytest.mark.parametrize("keys", [{}, {"uptake": True}, {"noise": 0.5}])
def test_fields_that_breathe_in_a_still_body_give_a_warning_and_no_figure(
    breathing, tmp_path, caplog, keys
):
    _, movie, geometry = breathing
    still = make_phantom(MATRIX, FRAMES, FRAME_S, breathing_mm=0, **KEYS | keys)
    with caplog.at_level("INFO", "mocoexp.analysis"):
        found = analyse(movie, geometry, data=prepared(still, tmp_path))
    assert claims(found) == []
    (warning,) = found.warnings
    assert warning.startswith("The fields move tissue by")
    assert "No breathing signal or rate: " in caplog.text
    assert "No lung volumes or ventilation: " in caplog.text


def test_a_breath_that_noise_hid_in_part_is_measured_with_a_warning(breathing, tmp_path):
    _, movie, geometry = breathing
    movie = copy.deepcopy(movie)
    movie.motion.fields.data *= 0.5
    noisy = make_phantom(MATRIX, FRAMES, FRAME_S, noise=1.0, **KEYS)
    found = analyse(movie, geometry, data=prepared(noisy, tmp_path))
    assert "breaths_per_minute" in found.metrics
    assert "times what the scan's noise could give" in found.warnings[0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rigid", [False, True])
def test_fields_of_rank_zero_claim_nothing(breathing, tmp_path, rigid):
    geometry = breathing[2]
    data = prepared(make_phantom(MATRIX, FRAMES, FRAME_S, breathing_mm=0, **KEYS), tmp_path)
    image = data.gridded()
    movie = Movie(FRAMES, StaticImage(image), MslrFields((4, 4), FRAMES, (), rigid=rigid))
    follow = {"spot": {"point": [10, 10]}}
    found = analyse(movie, geometry, data=data, follow=follow, folder=tmp_path / "measured")
    assert claims(found) == [] and found.warnings == []
    assert "No breathing signal or rate: the result shows no motion." in found.notes
    assert found.metrics["travel_mm_spot"] == 0 and found.metrics["min_jacobian"] == 1


def test_a_measurements_warning_is_the_runs_until_it_is_measured_again(command, tmp_path):
    def warnings():
        return json.loads((tmp_path / "run.json").read_text())["warnings"]

    keys = "method=cg_sense dataset=phantom_tiny analysis.cycles=[heartbeat]"
    assert command(*keys.split(), f"hydra.run.dir={tmp_path}")[0] == 0
    assert [sentence[:17] for sentence in warnings()] == ["No mean heartbeat"]
    assert command("measure", tmp_path, "analysis.cycles=[]", "analysis.frame=1")[0] == 0
    assert warnings() == []
    assert command("measure", tmp_path, "analysis.cycles=[breath]")[0] == 0
    assert [sentence[:14] for sentence in warnings()] == ["No mean breath"]
