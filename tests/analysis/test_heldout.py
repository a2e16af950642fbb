import numpy as np
import pytest
import torch

from mocoexp.analysis.heldout import heldout_error
from mocoexp.data.phantom.simulate import make_phantom
from mocoexp.errors import InputError
from mocoexp.models.movie import Movie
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
