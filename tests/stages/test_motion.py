"""The motion stage of moco_mslr and moco_storm."""

from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch

from mocoexp.data.phantom.simulate import make_phantom
from mocoexp.errors import InputError
from mocoexp.models.motion.mslr_fields import start_mslr_fields
from mocoexp.operators.warping.fields import jacobian_determinant
from mocoexp.pipeline.config.composing import Composer, resolve
from mocoexp.pipeline.run.plan import plan_steps
from mocoexp.prepare.preparation import prepare
from mocoexp.stages.common.motion_settings import Grids
from mocoexp.stages.motion import MotionStage

# Version 0.2.0's moco_joint, whose stages its run folders still name.
RELEASED = Path(__file__).with_name("released")


class StopEarly(pl.Callback):
    def on_train_epoch_end(self, trainer, stage):
        trainer.should_stop = trainer.current_epoch == 1


def levels(*overrides):
    steps = plan_steps(resolve(Composer(RELEASED).compose(["method=five_stages", *overrides])))
    return [step.make_stage() for step in steps]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("weight", [0, 10])
def test_wild_rates_fold_a_stopped_fit_unless_folding_is_forbidden(tiny_acquisition, weight):
    wild = ("regulariser.field.weight=0", "stage.forward_fields.rates.field_modes=5")
    stage = levels(*wild, f"stage.forward_fields.folding_weight={weight}")[0]
    stage.attach(tiny_acquisition, {}, 0)
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    options = {"accelerator": "cpu", "callbacks": [StopEarly()], **dict.fromkeys(quiet, False)}
    pl.Trainer(max_epochs=stage.epochs, **options).fit(stage)
    least = jacobian_determinant(stage.motion(torch.arange(16) + 0.5)).min()
    assert (stage.current_epoch, bool(least > 0)) == (2, bool(weight))


def test_each_readout_counts_alike_however_unevenly_the_steps_sample(tmp_path):
    scan = make_phantom((16, 12, 12), frames=12, coils=2, readout="stack_of_stars", tr_s=0.04)
    stage = levels("stage.forward_fields.steps_per_frame=3")[0]
    stage.attach(prepare(scan, tmp_path), {}, 0)
    steps = torch.arange(stage.n_steps)[:, None]
    apart = torch.stack([stage._data_term(step[None], stage.n_steps)[0] for step in steps])
    # Some steps hold only partitions beyond this level's k-space.
    assert apart.min() < 1e-5
    assert apart.mean().item() == pytest.approx(stage._data_term(steps, 1)[0].item(), rel=0.2)


@pytest.mark.parametrize(
    "method", ["moco_joint method.control_points=10", "moco_storm generator.control_points=10"]
)
def test_motion_is_found_in_a_stack_of_stars(run_tiny, method):
    stack = "dataset.matrix=[20,14,14] dataset.readout=stack_of_stars dataset.tr_s=0.01"
    found = run_tiny(*f"method={method} {stack} dataset.breathing_mm=40 effort=0.3".split()).metrics
    assert found["motion_error_mm"] < 0.75 * found["motion_mm"] and found["psnr_db"] > 28


@pytest.mark.parametrize(("method", "n_skipped"), [("moco_joint", 1), ("moco_storm", 2)])
def test_a_scan_of_one_frame_gets_an_image_and_no_motion(run_tiny, method, n_skipped):
    still = ("dataset.frames=1", "dataset.breathing_mm=0")
    result = run_tiny(f"method={method}", *still)
    assert result.displacement(0) is None
    assert (result.folder / "run.log").read_text().count("no motion to fit") == n_skipped
    assert result.metrics["psnr_db"] > run_tiny("method=gridding", *still).metrics["psnr_db"]


def test_a_key_overrides_its_group():
    arguments = (start_mslr_fields, torch.optim.Adam, {}, {})
    stage = MotionStage(*arguments, grids=Grids(resolution=0.5, order=3), resolution=0.75)
    assert stage.grids == Grids(resolution=0.75, order=3)
    with pytest.raises(InputError, match="overrides its group"):
        MotionStage(*arguments, grids={"resolution": 0.5}, resolution=0.75)


def test_blocks_reach_the_fields_and_the_intensity_term_in_3d(run_tiny):
    blocks = ("stage.forward_fields.blocks=[8]", "stage.images.blocks=[8]")
    small = ("dataset.matrix=[16,13,14]", "dataset.duration_s=2", "effort=0.05")
    movie = run_tiny(
        "method=five_stages",
        *blocks,
        *small,
        "stage.residual_modes.enabled=false",
        config_dir=RELEASED,
    ).movie
    assert (movie.motion.widths, movie.images.widths) == ((8,), (10,))
    assert movie.motion.factors.block_courses[0].abs().max() > 0


@pytest.mark.parametrize(
    "override",
    [
        "+stage.images.rates.templat=1",
        "+stage.images.rates.latents=1",
        "+stage.images.strengths.feild=1",
        "+stage.images.regularisers.flickr=null",
        "stage.images.rates.pose=-1",
        "stage.images.intensity.least_size=-1",
        "stage.images.blocks=[1]",
    ],
)
def test_a_wrong_setting_is_refused_before_any_work(override):
    with pytest.raises(InputError, match=override.split("=")[0].split(".")[-1]):
        levels(override)
