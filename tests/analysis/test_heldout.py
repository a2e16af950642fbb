import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from mocoexp.analysis.heldout import HeldoutScores, heldout_error, score_heldout
from mocoexp.data.phantom.simulate import make_phantom
from mocoexp.errors import InputError
from mocoexp.gating.schedule import schedule_of
from mocoexp.models.breathing import REJECTED, Breathing
from mocoexp.models.movie import Movie
from mocoexp.models.schedule import kept_frames, state_at, with_rejected
from mocoexp.models.states import StateImages, StaticImage
from mocoexp.operators.grids import resize_fourier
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


def test_the_validation_half_does_not_see_the_test_half(data, monkeypatch):
    movie = Movie(data.n_frames, StaticImage(data.gridded()))
    before, held_out = score_heldout(movie, data), data.held_out
    assert abs(2 * before.is_test.sum() - len(before.readouts)) <= 1

    def spoilt(index):
        samples = held_out(index)
        signs = 1 - 2 * torch.from_numpy(np.isin(index, before.readouts[before.is_test])).float()
        return samples._replace(kspace=samples.kspace * signs.repeat_interleave(data.n_samples))

    monkeypatch.setattr(data, "held_out", spoilt)
    assert heldout_error(movie, data, "validation") == before.error("validation")
    assert heldout_error(movie, data, "test") == pytest.approx(1)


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
