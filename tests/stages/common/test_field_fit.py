from functools import partial

import pytest
import pytorch_lightning as pl
import torch

from mocoexp.errors import InputError
from mocoexp.models.motion.mslr_fields import MslrFields
from mocoexp.models.movie import Movie
from mocoexp.models.states import StaticImage
from mocoexp.operators.grids import resize_linear
from mocoexp.operators.warping.warp import warp
from mocoexp.stages.inverse_fields import InverseFieldsStage
from mocoexp.stages.upsample_fields import UpsampleFieldsStage

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")


def breathing_movie(data, grid, size=1.0):
    generator = torch.Generator().manual_seed(0)
    fields = MslrFields(grid, data.n_frames, [4, 8], rank=1, rigid=True)
    fields.factors.randomise(1.0, generator)
    for group in fields.temporal_groups().values():
        for courses in group:
            courses.data.normal_(std=size, generator=generator)
    return Movie(data.n_frames, StaticImage(data.gridded()), fields)


def fit(stage):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    pl.Trainer(accelerator="cpu", max_epochs=stage.epochs, **dict.fromkeys(quiet, False)).fit(stage)


@pytest.mark.parametrize(("start", "rate", "gain"), [("negated", 0.03, 0.7), ("zero", 0.1, 0.5)])
def test_inverse_fields_bring_the_template_back(tiny_acquisition, start, rate, gain):
    movie, times = breathing_movie(tiny_acquisition, (8, 7)), torch.arange(16.0)
    optimiser = partial(torch.optim.Adam, lr=rate)
    stage = InverseFieldsStage(optimiser, {}, epochs=25, batches=2, start=start, resolution=1)
    stage.attach(tiny_acquisition, {"movie": movie}, seed=0)
    template = movie.images(times)
    moved, still = (warp(template, movie.motion(times) * size, order=3) for size in (1, 0))

    def error():
        inverse = stage.outputs()["inverse_motion"](times).detach()
        return (warp(moved, inverse, order=3) - warp(still, inverse * 0, order=3)).norm()

    before = error()
    fit(stage)
    assert error() < gain * before


@pytest.mark.parametrize(
    ("name", "coarse", "fine", "tolerance"),
    [
        # Here the new blocks straddle old ones, whose random time courses they cannot both follow.
        ("tiny_acquisition", (12, 10), (21, 18), 0.25),
        ("tiny_acquisition_3d", (8, 6, 7), (16, 13, 14), 0.15),
    ],
)
def test_upsampled_fields_move_tissue_as_the_coarse_ones_do(request, name, coarse, fine, tolerance):
    data = request.getfixturevalue(name)
    movie, times = breathing_movie(data, coarse), torch.arange(float(data.n_frames))
    expected = resize_linear(movie.motion(times), fine).detach()
    stage = UpsampleFieldsStage(partial(torch.optim.Adam, lr=0.02), 15, 2, control_points=21)
    stage.attach(data, {"movie": movie}, seed=0)
    before = stage.batch_terms(times)["fields"].detach()
    fit(stage)
    motion = stage.outputs()["movie"].motion
    assert motion.grid == fine
    assert stage.batch_terms(times)["fields"] < 0.6 * before
    assert (motion(times) - expected).norm() < tolerance * expected.norm()


def test_a_movie_without_fields_is_refused(tiny_acquisition):
    still = {"movie": Movie(16, StaticImage(tiny_acquisition.gridded()))}
    for stage in (UpsampleFieldsStage(torch.optim.Adam), InverseFieldsStage(torch.optim.Adam, {})):
        with pytest.raises(InputError, match="forward_fields"):
            stage.attach(tiny_acquisition, still, seed=0)
