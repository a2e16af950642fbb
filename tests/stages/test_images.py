import logging
from functools import partial

import pytest
import pytorch_lightning as pl
import torch

from mocoexp.data.phantom.simulate import make_phantom
from mocoexp.errors import DivergedError, InputError
from mocoexp.models.movie import Movie
from mocoexp.models.regularisers.factors import FactorPenalty
from mocoexp.models.regularisers.smoothness import TotalVariation
from mocoexp.models.template import Template
from mocoexp.operators.differences import forward_differences
from mocoexp.prepare.preparation import prepare
from mocoexp.stages import images
from mocoexp.stages.common.block_descent import BlockDescent, ScaledDescent
from mocoexp.stages.images import ImagesStage

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")


def make(data, step=0.25, weight=1e-8, inputs=None, descent=BlockDescent, **options):
    options = {"regulariser": FactorPenalty(weight), "epochs": 4, "power_iterations": 2, **options}
    stage = ImagesStage(partial(descent, step=step), **options)
    stage.attach(data, inputs or {}, seed=0)
    return stage


def fit(stage, epochs=None, checkpoint=None, **options):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    trainer = pl.Trainer(
        accelerator="cpu",
        max_epochs=epochs or stage.epochs,
        **dict.fromkeys(quiet, False),
        **options,
    )
    trainer.fit(stage, ckpt_path=checkpoint, weights_only=True)
    return torch.stack([stage.movie.frame(frame) for frame in range(stage.movie.n_frames)])


def test_the_template_solves_least_squares_at_the_datas_intensity(tiny_acquisition):
    stage = make(tiny_acquisition, step=1.0, epochs=60, one_frame=True, resolution=0.5)
    frames, gridded = fit(stage), stage.view.gridded()
    assert frames.shape == (16, 16, 16)
    assert stage.term(0, frames[0])[1].norm() < 0.01 * gridded.norm()
    assert (frames[0] - gridded).norm() < 0.2 * gridded.norm()


def test_a_restart_is_a_fit_begun_with_the_smaller_step(tiny_acquisition, caplog):
    stage = make(tiny_acquisition, step=16.0)
    with caplog.at_level(logging.INFO, "mocoexp"):
        restarted = fit(stage)
    assert stage.descent.step_size <= 2 and "starts again" in caplog.text
    direct = fit(make(tiny_acquisition, step=stage.descent.step_size))
    torch.testing.assert_close(restarted, direct, rtol=0, atol=0)


def test_a_loss_that_grows_late_without_overflowing_still_gets_all_epochs(tiny_acquisition):
    class Spoil(pl.Callback):
        def on_train_epoch_start(self, trainer, stage):
            if trainer.current_epoch == 3:
                stage.images.temporal_0.data *= -1

    stage = make(tiny_acquisition)
    frames = fit(stage, callbacks=[Spoil()])
    assert stage.descent.step_size == 0.125
    torch.testing.assert_close(frames, fit(make(tiny_acquisition, step=0.125)), rtol=0, atol=0)


def test_a_fit_that_no_step_steadies_says_so(tiny_acquisition, monkeypatch):
    monkeypatch.setattr(images, "MAX_RESTARTS", 2)
    with pytest.raises(DivergedError, match="still grows"):
        fit(make(tiny_acquisition, step=1e6))


@pytest.mark.parametrize("descent", [BlockDescent, ScaledDescent])
def test_resuming_changes_nothing_even_across_a_restart(tiny_acquisition, tmp_path, descent):
    class Save(pl.callbacks.Checkpoint):
        def on_train_epoch_end(self, trainer, stage):
            if trainer.current_epoch == 1:
                trainer.save_checkpoint(tmp_path / "state.ckpt", weights_only=False)

    whole, resumed = (make(tiny_acquisition, step=8.0, descent=descent) for _ in range(2))
    trainer = pl.Trainer(
        accelerator="cpu", max_epochs=4, logger=False, enable_progress_bar=False, callbacks=[Save()]
    )
    trainer.fit(whole)
    assert whole.descent.step_size < 8
    torch.testing.assert_close(
        fit(resumed, checkpoint=tmp_path / "state.ckpt")[5], whole.movie.frame(5)
    )


def test_a_large_weight_shrinks_the_images(tiny_acquisition):
    weak, strong = (fit(make(tiny_acquisition, weight=weight)).norm() for weight in (1e-9, 3e-6))
    assert strong < 0.8 * weak


def test_another_regulariser_acts_on_the_frames(tiny_acquisition):
    plain, smooth = (
        forward_differences(fit(make(tiny_acquisition, regulariser=TotalVariation(weight))), 2)
        for weight in (0, 2.0)
    )
    assert smooth.abs().mean() < 0.9 * plain.abs().mean()


def test_a_start_from_a_template_keeps_its_changes_over_time(tiny_acquisition):
    template = Template(tiny_acquisition.matrix, 16, rank=1)
    template.image.data = torch.view_as_real(tiny_acquisition.gridded())
    template.intensity.modes.data[0, 0, 8:16, 8:16] = 3
    template.intensity.courses.data[:, 0] = torch.arange(16.0).sin()
    expected = template(torch.arange(16.0)).detach()
    inputs = {"movie": Movie(16, template)}
    stage = make(tiny_acquisition, 1e-9, inputs=inputs, start="template", power_iterations=3)
    assert (fit(stage, 1) - expected).norm() < 0.2 * (expected - expected.mean(0)).norm()


def test_a_coarse_start_keeps_the_coarse_fit_and_a_restart_returns_to_it(tmp_path):
    # On a square matrix the two grids' blocks line up.
    data = prepare(make_phantom((32, 32), frames=16, coils=3), tmp_path)
    coarse = make(data, blocks=[8, 16], epochs=12, resolution=0.5)
    expected = fit(coarse)
    start = partial(make, data, blocks=[8, 16], inputs=coarse.outputs(), start="coarse")
    assert (fit(start(step=1e-9), 1)[:, ::2, ::2] - expected).norm() < 1e-3 * expected.norm()
    restarted = start(step=64.0)
    found = fit(restarted)
    assert restarted.descent.step_size < 64
    torch.testing.assert_close(found, fit(start(step=restarted.descent.step_size)))


def test_smoothness_calms_the_time_courses(tiny_acquisition):
    rough, calm = (
        fit(make(tiny_acquisition, descent=partial(BlockDescent, smoothness=x))) for x in (0, 1e4)
    )
    assert calm.diff(dim=0).norm() < 0.5 * rough.diff(dim=0).norm()
    assert 0.9 < calm.mean(0).norm() / rough.mean(0).norm() < 1.1


@pytest.mark.parametrize(("up_to", "epochs"), [(None, 12), (16, 12), (8, 6), (1, 3)])
def test_a_long_scan_gets_fewer_epochs(tiny_acquisition, up_to, epochs):
    long = partial(make, tiny_acquisition, epochs=12, epochs_up_to_frames=up_to)
    assert (long(start="template").epochs, long(start="gridded").epochs) == (epochs, 12)


def test_a_strong_penalty_is_not_mistaken_for_instability(tiny_acquisition):
    template = Template(tiny_acquisition.matrix, 16)
    template.image.data = torch.view_as_real(tiny_acquisition.gridded())
    options = {"inputs": {"movie": Movie(16, template)}, "start": "template"}
    stage = make(tiny_acquisition, 0.5, 1e-5, descent=ScaledDescent, **options)
    assert fit(stage)[0].norm() < 0.7 * template.image.norm()
    assert stage.descent.step_size == 0.5


@pytest.mark.parametrize(
    "options",
    [{"blocks": []}, {"blocks": [1]}, {"step": 0}, {"start": "zero"}, {"order": 2}, {"epochs": 0}],
)
def test_bad_settings_are_refused(options):
    with pytest.raises(InputError):
        make(None, **options)
