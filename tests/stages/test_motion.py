import numpy as np
import pytest
import pytorch_lightning as pl
import torch

from mocoexp.data.phantom.simulate import make_phantom
from mocoexp.errors import InputError
from mocoexp.models.motion.mslr_fields import start_mslr_fields
from mocoexp.operators.grids import scaled_matrix
from mocoexp.operators.warping.fields import jacobian_determinant
from mocoexp.pipeline.config.checking import check_values
from mocoexp.pipeline.config.composing import Composer, resolve
from mocoexp.pipeline.run.plan import plan_steps
from mocoexp.prepare.preparation import prepare
from mocoexp.stages.common.motion_settings import Grids
from mocoexp.stages.motion import MotionStage

SCAN = ("dataset.matrix=[48,40]", "dataset.duration_s=12", "dataset.coils=3")
JOINT = ("method=moco_joint", *SCAN)


def test_moco_joint_follows_breaths_and_a_bulk_move(run_tiny):
    moving = ("dataset.breathing_mm=30", "dataset.bulk_moves=1")
    joint = run_tiny(*JOINT, *moving).metrics
    still = run_tiny("method=cg_sense", *SCAN, *moving).metrics
    assert joint["psnr_db"] > max(still["psnr_db"] + 6, 29.5)
    assert joint["motion_error_mm"] < 0.2 * joint["motion_mm"]
    assert joint["min_jacobian"] > 0.5
    assert joint["inverse_error_voxels"] < 0.1


def test_moco_joint_follows_motion_within_a_frame_of_few_spokes(run_tiny):
    clean = (
        *JOINT,
        "dataset.breathing_mm=30",
        "dataset.noise=0.005",
        "dataset.tr_s=0.04",
        "effort=0.5",
    )
    split, whole = run_tiny(*clean), run_tiny(*clean, "method.step_readouts=16")
    assert (split.movie.steps_per_frame, whole.movie.steps_per_frame) == (3, 1)
    assert split.metrics["psnr_db"] > whole.metrics["psnr_db"] + 2


def test_moco_joint_invents_no_motion(run_tiny):
    result = run_tiny(*JOINT, "dataset.breathing_mm=0", "dataset.bulk_moves=0", "effort=0.5")
    fields = np.stack([result.displacement(t) for t in range(len(result))])
    assert np.abs(fields - fields.mean(0)).mean() < 0.03


def test_the_intensity_term_takes_up_contrast(run_tiny):
    bolus = (*JOINT, "dataset.uptake=true", "dataset.bulk_moves=0", "effort=0.5")
    with_term, without = (run_tiny(*bolus, f"method.intensity_rank={n}").metrics for n in (12, 0))
    assert with_term["psnr_db"] > without["psnr_db"] + 2
    assert with_term["motion_error_mm"] < without["motion_error_mm"]


class StopEarly(pl.Callback):
    def on_train_epoch_end(self, trainer, stage):
        trainer.should_stop = trainer.current_epoch == 1


def levels(*overrides):
    steps = plan_steps(resolve(Composer().compose(["method=moco_joint", *overrides])))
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


def test_like_instants_share_a_warp_at_little_cost(run_tiny):
    volume = ("method=moco_joint", "dataset.matrix=[16,12,12]", "dataset.breathing_mm=40")
    volume += (
        "effort=0.3",
        "method.control_points=8",
        "dataset.duration_s=12",
        "dataset.tr_s=0.04",
    )
    shared = run_tiny(*volume, "stage.images.most_warps=6")
    apart = run_tiny(*volume, "stage.images.share_within=0")
    assert "time steps share" in (shared.folder / "run.log").read_text()
    assert "time steps share" not in (apart.folder / "run.log").read_text()
    assert shared.metrics["psnr_db"] > apart.metrics["psnr_db"] - 0.5


@pytest.mark.parametrize(
    ("matrix", "sides", "epochs"),
    [
        ((64, 48, 56), [24, 48, 80], 10),
        ((128, 96, 112), [24, 48, 160], 3),
        ((400, 250, 400), [48, 64, 400], 3),
        ((144, 144), [48, 64, 216], 12),
    ],
)
def test_a_large_scan_finds_its_motion_on_coarse_grids(matrix, sides, epochs):
    *coarse, last = levels()[:3]
    views = [scaled_matrix(matrix, x.grids.resolution_for(matrix)) for x in (*coarse, last)]
    assert [max(view) for view in views] == sides
    assert last.time_steps.epochs_on(views[-1], last.epochs) == epochs


@pytest.mark.parametrize("method", ["moco_joint", "moco_storm"])
def test_a_scan_of_one_frame_gets_an_image_and_no_motion(run_tiny, method):
    still = ("dataset.frames=1", "dataset.breathing_mm=0")
    result = run_tiny(f"method={method}", *still)
    assert result.displacement(0) is None
    assert (result.folder / "run.log").read_text().count("no motion to fit") == 2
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
        "method=moco_joint", *blocks, *small, "stage.residual_modes.enabled=false"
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
def test_a_wrong_setting_is_refused_before_any_import_of_torch(override):
    with pytest.raises(InputError, match=override.split("=")[0].split(".")[-1]):
        check_values(resolve(Composer().compose(["method=moco_joint", override])))
