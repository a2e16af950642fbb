import h5py
import pytest
import torch

from mocoexp import ImageModel, InputError, Movie, Stage
from mocoexp.models.storage import Storable, read_model, write_model
from mocoexp.pipeline.run.round_trip import check_round_trip


class Features(ImageModel):
    matrix = (4, 4)

    def __init__(self, kept="as a buffer"):
        super().__init__()
        self.kept, self.gain = kept, 1.0
        self.weight = torch.nn.Parameter(torch.ones(4, 4))
        self.dropout = torch.nn.Dropout(0.5)
        self.scratch = torch.rand(3)
        if kept == "as an attribute":
            self.basis = torch.randn(4, 4)
        else:
            self.register_buffer("basis", torch.randn(4, 4), persistent=kept == "as a buffer")

    def settings(self):
        return {"kept": self.kept}

    def forward(self, times):
        return self.dropout(self.gain * self.weight * self.basis)[None].to(torch.complex64)


class Codebook(Storable):
    def __init__(self):
        super().__init__()
        self.words = torch.randn(3)

    def settings(self):
        return {}


@pytest.fixture
def check(tmp_path):
    def check(model):
        with h5py.File(tmp_path / "model.h5", "w") as file:
            write_model(file, model)
            check_round_trip(model, lambda: read_model(file), Stage)

    return check


def test_a_sound_model_passes_and_is_left_as_it_was(check):
    movie, state = Movie(3, Features()), torch.get_rng_state()
    check(movie)
    assert movie.images.dropout.training and torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("kept", ["as an attribute", "as a passing buffer"])
def test_a_random_tensor_that_no_file_holds_is_named(check, kept):
    with pytest.raises(InputError, match=r"Features\.basis.*register_buffer"):
        check(Movie(3, Features(kept)))


def test_a_number_that_the_fit_changed_is_named(check):
    images = Features()
    images.gain = 2.0
    with pytest.raises(InputError, match=r"Features\.gain"):
        check(Movie(3, images))


def test_a_model_that_draws_no_image_is_checked_by_its_tensors(check):
    with pytest.raises(InputError, match=r"Codebook\.words"):
        check(Codebook())
