import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from mocoexp.analysis.heldout import HeldoutScores, heldout_error, score_heldout
from mocoexp.data.phantom.simulate import make_phantom
from mocoexp.data.scan import ArrayReadouts
from mocoexp.errors import InputError
from mocoexp.gating.schedule import schedule_of
from mocoexp.models.breathing import REJECTED, Breathing
from mocoexp.models.movie import Movie
from mocoexp.models.schedule import kept_frames, state_at, with_rejected
from mocoexp.models.states import StateImages, StaticImage
from mocoexp.operators.grids import resize_fourier
from mocoexp.prepare.acquisition import Acquisition
from mocoexp.prepare.preparation import prepare


@pytest.fixture(scope="module")
def scan():
    return make_phantom((32, 28), frames=16, coils=3, readout="diameter", breathing_mm=30)


@pytest.fixture(scope="module")
def data(scan, tmp_path_factory):
    return prepare(scan, tmp_path_factory.mktemp("heldout"), holdout=0.2)


def film(images):
    return Movie(len(images), StateImages(images, torch.arange(len(images))))


def test_ranks_follow_the_error_of_the_images(scan, data):
    mean = data.gridded()
    truth = torch.from_numpy(scan.truth.images) * mean.sgn()
    noise = torch.randn(truth.shape, dtype=truth.dtype, generator=torch.Generator().manual_seed(0))
    noise = resize_fourier(noise, data.matrix, data.geometry.reach) * truth.abs().mean()
    blurred = resize_fourier(truth, data.matrix, (3, 3))
    candidates = [truth, truth.mean(0).expand_as(truth), blurred, truth + noise]
    order = np.argsort([(images - truth).norm() for images in candidates])
    errors = np.array([heldout_error(film(images.clone()), data) for images in candidates])
    assert (np.diff(errors[order]) > 0).all()


def test_gain_and_grid_do_not_count_but_sign_does(data):
    image = data.gridded()

    def score(image):
        return heldout_error(Movie(data.n_frames, StaticImage(image)), data)

    assert score(3 * resize_fourier(image, (48, 44))) == pytest.approx(score(image), rel=1e-3)
    assert score(-image) == pytest.approx(1)


@pytest.mark.parametrize("steps", [1, 3])
def test_each_readout_is_scored_once_at_its_own_time(data, monkeypatch, steps):
    movie = Movie(data.n_frames, StaticImage(data.gridded()), steps_per_frame=steps)
    groups, times, held_out = [], [], data.held_out
    monkeypatch.setattr(data, "held_out", lambda index: groups.append(index) or held_out(index))
    movie.register_forward_pre_hook(lambda _, arguments: times.append(float(arguments[0])))
    heldout_error(movie, data)
    assert torch.equal(torch.cat(groups), (~data.fitted).nonzero()[:, 0])
    for index, time in zip(groups, times, strict=True):
        distance = ((index + 0.5) - time * data.readouts_per_frame).abs()
        assert distance.max() <= data.readouts_per_frame / steps / 2 + 0.5


def test_a_score_needs_a_holdout(scan, tmp_path):
    data = prepare(scan, tmp_path)
    with pytest.raises(InputError, match=r"dataset\.holdout"):
        heldout_error(Movie(data.n_frames, StaticImage(data.gridded())), data)


def sorted_movie(data, schedule):
    """Two states: the gridded image, and its negative, which predicts nothing."""
    image = data.gridded()
    return Movie(data.n_frames, StateImages(torch.stack([image, -image]), schedule))


def test_a_readout_is_predicted_from_its_own_state(data):
    is_fitted = data.fitted.reshape(data.n_frames, -1)
    still = Movie(data.n_frames, StaticImage(data.gridded()))
    movie = sorted_movie(data, is_fitted.long())
    assert heldout_error(movie, data) == pytest.approx(heldout_error(still, data), rel=1e-5)
    # A frame is the mix of its readouts' states.
    balance = 1 - 2 * is_fitted[3].float().mean()
    torch.testing.assert_close(movie.frame(3), balance * data.gridded())


def test_rejected_readouts_are_not_scored_but_are_counted(data, tmp_path):
    states = torch.zeros(data.n_frames, data.readouts_per_frame, dtype=torch.long)
    states[data.n_frames // 2 :] = 1
    scores = score_heldout(sorted_movie(data, with_rejected(states, states == 0)), data)
    still = score_heldout(Movie(data.n_frames, StaticImage(data.gridded())), data)
    metrics = scores.metrics()
    assert metrics["heldout_error"] == pytest.approx(still.error(among=scores.kept), rel=1e-5)
    assert metrics["heldout_share"] == pytest.approx(0.5, abs=0.06)
    assert metrics["heldout_error_all"] > 0.95
    scores.save(tmp_path)
    assert HeldoutScores.open(tmp_path).metrics() == metrics


def test_the_validation_half_does_not_see_the_test_half(scan, data, tmp_path):
    movie = Movie(data.n_frames, StaticImage(data.gridded()))
    before = score_heldout(movie, data)
    assert abs(2 * before.is_test.sum() - len(before.readouts)) <= 1
    kspace = scan.kspace.read(0, data.n_readouts).copy()
    kspace[:, before.readouts[before.is_test]] *= -1
    spoilt = prepare(replace(scan, kspace=ArrayReadouts(kspace)), tmp_path, holdout=0.2)
    assert heldout_error(movie, spoilt, "validation") == pytest.approx(before.error("validation"))
    assert heldout_error(movie, spoilt, "test") == pytest.approx(1)


def score_of_gridding(scan, folder, **keys):
    data = prepare(scan, folder, holdout=0.2, **keys)
    return score_heldout(Movie(data.n_frames, StaticImage(data.gridded())), data)


def test_every_preparation_is_scored_against_the_same_raw_readouts(tmp_path):
    flaws = {"spikes": 0.05, "drift_rad": 2.0, "transient": 1.0, "noise_correlation": 0.6}
    keys = {"coils": 6, "readout": "diameter", "breathing_mm": 0, "noise": 0.1, "flaws": flaws}
    scan = make_phantom((32, 28), frames=16, **keys)
    worse = [{"max_coils": 1}, {"max_coils": 2}, {"correct": {"phase_drift": False}}]
    worse += [{"calibrate": False}]
    whole = score_of_gridding(scan, tmp_path / "whole")
    for index, settings in enumerate(worse):
        scores = score_of_gridding(scan, tmp_path / str(index), **settings)
        np.testing.assert_array_equal(scores.products[:, -1], whole.products[:, -1])
        assert scores.error() > 1.05 * whole.error(), settings


def test_a_correction_is_undone_in_the_prediction(scan, data, tmp_path):
    """A flaw that calibration removes leaves the error of the flawless scan."""
    keys = {"coils": 3, "readout": "diameter", "breathing_mm": 30}
    drifting = make_phantom((32, 28), frames=16, flaws={"drift_rad": 3.0, "spikes": 0.05}, **keys)
    error = heldout_error(Movie(data.n_frames, StaticImage(data.gridded())), data)
    assert score_of_gridding(drifting, tmp_path).error() == pytest.approx(error, rel=0.05)


def test_a_scan_that_an_earlier_release_prepared_is_scored_as_it_lies(data, tmp_path):
    shutil.copytree(data.folder, tmp_path / "old", ignore=shutil.ignore_patterns("raw_*"))
    movie = Movie(data.n_frames, StaticImage(data.gridded()))
    old = heldout_error(movie, Acquisition.open(tmp_path / "old"))
    assert old == pytest.approx(heldout_error(movie, data), rel=1e-3)


def test_a_schedule_shows_rejected_readouts_in_the_state_of_their_frame(data):
    states = torch.arange(data.n_readouts) % 3
    states[: data.readouts_per_frame] = REJECTED
    breathing = Breathing(states.float(), states, torch.full((data.n_frames,), 2))
    schedule = schedule_of(breathing, data)
    times = (torch.arange(data.n_readouts) + 0.5) / data.readouts_per_frame
    assert torch.equal(state_at(schedule, times), states.where(states != REJECTED, 2))
    assert kept_frames(schedule).tolist() == [False] + [True] * (data.n_frames - 1)


def test_format_version_1_opens(tmp_path):
    shutil.copy(Path(__file__).with_name("heldout_v1.npz"), tmp_path / "heldout.npz")
    scores = HeldoutScores.open(tmp_path)
    assert scores.kept.tolist() == [3] and scores.error() == pytest.approx(0.6)


def test_format_version_2_opens(tmp_path):
    shutil.copy(Path(__file__).with_name("heldout_v2.npz"), tmp_path / "heldout.npz")
    assert HeldoutScores.open(tmp_path).error() == pytest.approx(0.3)
