import json

import pytest
import torch

from mocoexp import ImageModel, MotionModel, Movie, StaticImage
from mocoexp.analysis.trust.fields import folding_warnings, trajectory_locked_warnings
from mocoexp.analysis.trust.residuals import residual_warnings
from mocoexp.data.phantom.simulate import make_phantom
from mocoexp.operators.grids import positions
from mocoexp.prepare.preparation import prepare

KEYS = {"matrix": (32, 28), "frames": 60, "frame_s": 0.2, "tr_s": 0.05, "readout": "diameter"}


class Fields(MotionModel):
    def __init__(self, fields):
        super().__init__()
        self.fields, self.grid = fields, fields.shape[2:]

    def forward(self, times):
        return self.fields[times.long()]


class Images(ImageModel):
    def __init__(self, images):
        super().__init__()
        self.register_buffer("images", images.to(torch.complex64))
        self.matrix = images.shape[1:]

    def forward(self, times):
        return self.images[times.long()]


@pytest.fixture(scope="module")
def scan():
    return make_phantom(**KEYS, coils=1, breathing_mm=40, step_s=0.2)


@pytest.fixture(scope="module")
def data(scan, tmp_path_factory):
    return prepare(scan, tmp_path_factory.mktemp("prepared"))


def shifted(data, voxels):
    """The gridded image, moved along the first axis by (frames,) voxels."""
    fields = torch.zeros(60, 2, 4, 4)
    fields[:, 0] = voxels[:, None, None] / 32
    return Movie(60, StaticImage(data.gridded()), Fields(fields))


def test_motion_in_step_with_the_spokes_is_told_from_breathing(scan, data):
    breath = torch.from_numpy(scan.truth.breathing.reshape(60, -1).mean(1)).float() / 10
    ends = torch.from_numpy(scan.trajectory[:, -1, 0]).reshape(60, -1).mean(1)
    assert not trajectory_locked_warnings(shifted(data, breath), data)
    (warning,) = trajectory_locked_warnings(shifted(data, breath + 0.6 * ends / ends.std()), data)
    assert "follows the readouts' direction" in warning


def test_a_movie_that_misses_the_motion_is_named_but_a_still_image_is_not(data):
    (warning,) = residual_warnings(shifted(data, torch.zeros(60)), data)
    assert "motion that the fit did not explain" in warning and "moco_joint" in warning
    (warning,) = residual_warnings(shifted(data, torch.zeros(60)), data, "moco_joint")
    assert "moco_joint" not in warning
    assert not residual_warnings(Movie(60, StaticImage(data.gridded())), data)


def test_the_true_movie_gets_no_warning(scan, data):
    phase = data.gridded().sgn()
    assert not residual_warnings(
        Movie(60, Images(torch.from_numpy(scan.truth.images) * phase)), data
    )


def test_a_residual_far_above_the_noise_is_named(tmp_path):
    data = prepare(make_phantom(**KEYS, breathing_mm=0), tmp_path)
    assert not residual_warnings(Movie(60, StaticImage(data.gridded())), data)
    (warning,) = residual_warnings(Movie(60, StaticImage(data.gridded().flip(0))), data)
    assert "far above the noise" in warning


@pytest.mark.parametrize(("place", "n_warnings"), [(0.3, 1), (-0.3, 0)])
def test_folds_count_in_tissue_and_not_in_air(place, n_warnings):
    x = positions((32, 32))[0]
    fields = torch.zeros(3, 2, 32, 32)
    fields[1, 0] = -2 * (x - place) * torch.exp(-(((x - place) / 0.06) ** 2))
    movie = Movie(3, StaticImage((x > 0).to(torch.complex64)), Fields(fields))
    assert len(folding_warnings(movie, -1.0)) == n_warnings
    assert "moco_joint" not in str(folding_warnings(movie, -1.0, "moco_joint"))


def test_findings_and_warnings_reach_the_record_console_tracker_and_report(command, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    keys = "method=cg_sense dataset=phantom_tiny dataset.readout=diameter dataset.breathing_mm=0"
    keys += " dataset.flaws.delay=1.5 tracker=tensorboard"
    mended, left = tmp_path / "mended", tmp_path / "left"
    assert "Warning" not in command(*keys.split(), f"hydra.run.dir={mended}")[1]
    _, printed = command(*keys.split(), "prepare.calibrate=false", f"hydra.run.dir={left}")
    good, bad = (json.loads((run / "run.json").read_text()) for run in (mended, left))
    assert good["warnings"] == [] and good["calibration"]["delay_1"] == pytest.approx(1.5, abs=0.02)
    assert bad["calibration"] == {} and f"Warning: {bad['warnings'][0]}" in printed

    tags = [EventAccumulator(str(run / "tensorboard")).Reload().Tags() for run in (mended, left)]
    assert "calibration/delay_0" in tags[0]["scalars"]
    assert any("Calibration" in tag for tag in tags[0]["images"])
    assert "warnings/text_summary" in tags[1]["tensors"]
    assert command("report", tmp_path, "--out", tmp_path / "page.html")[0] == 0
    page = (tmp_path / "page.html").read_text()
    # The run with the warning is not the one in the pictures, until it is reported alone.
    assert "do not fit the trajectory" in page.partition('id="other-warnings"')[2]
    assert command("report", left, "--out", tmp_path / "alone.html")[0] == 0
    alone = (tmp_path / "alone.html").read_text()
    assert alone.index("do not fit the trajectory") < alone.index('id="viewer"')
    assert "before and after" in page and "Gradient delays of [1.50, 1.50]" in page
