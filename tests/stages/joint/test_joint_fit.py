"""moco_joint as a whole: it follows motion, keeps contrast, and invents neither."""

import numpy as np
import pytest

import mocoexp
from mocoexp.data.phantom.simulate import make_phantom

SCAN = ("dataset.matrix=[48,40]", "dataset.duration_s=12", "dataset.coils=3")
JOINT = ("method=moco_joint", *SCAN)
QUICK = ("method=moco_joint", "effort=0.1")
TWO_PROCESSES = ("trainer=ddp", "trainer.accelerator=cpu")
STILL = ("dataset.breathing_mm=0", "dataset.bulk_moves=0")
NO_CONTRAST = ("method.intensity_rank=0", "stage.images.motion_rank=0", "effort=0.1")
PERFUSION = ("method=moco_joint", "dataset=phantom_perfusion", "dataset.matrix=[64,56]")
PERFUSION += ("dataset.readout=diameter", "dataset.frames=30", "effort=0.3")


def test_it_follows_breaths_and_a_bulk_move(run_tiny):
    moving = ("dataset.breathing_mm=30", "dataset.bulk_moves=1")
    joint = run_tiny(*JOINT, *moving).metrics
    still = run_tiny("method=cg_sense", *SCAN, *moving).metrics
    assert joint["psnr_db"] > max(still["psnr_db"] + 6, 29.5)
    assert joint["motion_error_mm"] < 0.2 * joint["motion_mm"]
    assert joint["min_jacobian"] > 0.5
    assert joint["inverse_error_voxels"] < 0.1


def test_it_follows_motion_within_a_frame_of_few_spokes(run_tiny):
    clean = (*JOINT, "dataset.breathing_mm=30", "dataset.noise=0.005", "dataset.tr_s=0.04")
    split, whole = (run_tiny(*clean, "effort=0.3", f"method.step_readouts={n}") for n in (4, 16))
    assert (split.movie.steps_per_frame, whole.movie.steps_per_frame) == (3, 1)
    assert split.metrics["psnr_db"] > whole.metrics["psnr_db"] + 2


@pytest.mark.parametrize("uptake", [False, True])
def test_a_still_body_gets_fields_of_zero(run_tiny, uptake):
    result = run_tiny("method=moco_joint", *STILL, f"dataset.uptake={uptake}")
    assert not any(result.displacement(frame).any() for frame in range(len(result)))
    assert "A still body explains the readouts" in (result.folder / "run.log").read_text()
    assert result.metrics["psnr_db"] > 33 and not result.warnings


def test_lesions_keep_their_contrast_and_tissues_their_curves(run_tiny):
    kept = run_tiny(*PERFUSION).metrics
    erased = run_tiny(*PERFUSION, *NO_CONTRAST).metrics
    for diameter, floor in {10: 0.5, 16: 0.7, 24: 0.85}.items():
        name = f"contrast_kept_lesion{diameter}"
        assert erased[name] < 0.3 < floor < kept[name] < 1.15, name
    assert kept["curve_error"] < 0.15 < 0.8 < erased["curve_error"]


def test_a_given_intensity_weight_is_held(run_tiny):
    result = run_tiny(*QUICK, "dataset.uptake=true", "method.intensity_weight=0.01")
    assert "fitted with the weight 0.01." in (result.folder / "run.log").read_text()


def test_limits_of_time_and_memory_are_warned_of(run_tiny):
    result = run_tiny(*QUICK, "dataset.uptake=true", "stage.images.memory_gb=0.5")
    warnings = " ".join(result.warnings)
    assert "had not converged when it reached its limit of 6 epochs" in warnings
    assert "Raise stage.images.memory_gb" in warnings


def test_one_pass_through_kspace_gives_one_still_image_and_says_so():
    scan = make_phantom((32, 28), frames=12, readout="diameter", breathing_mm=0, bulk_moves=0)
    ends = scan.trajectory[:, 0]
    order = np.argsort(np.arctan2(ends[:, 1], ends[:, 0]) % np.pi)
    kspace, trajectory = scan.kspace.read(0, len(order))[:, order], scan.trajectory[order]
    with pytest.warns(UserWarning, match="passes through k-space only once"):
        result = mocoexp.reconstruct(
            kspace, trajectory, method="moco_joint", frames=12, matrix=[32, 28]
        )
    np.testing.assert_allclose(result[0], result[11], rtol=1e-5)
    assert mocoexp.score(result, scan.truth.images)["psnr_db"] > 30


def test_pooled_time_steps_cost_little(run_tiny):
    scan = ("method=moco_joint", "dataset.duration_s=12", "dataset.breathing_mm=30", "effort=0.2")
    pooled, apart = run_tiny(*scan), run_tiny(*scan, "stage.images.bins.tolerance=0")
    assert "motion bins" in (pooled.folder / "run.log").read_text()
    assert "motion bins" not in (apart.folder / "run.log").read_text()
    assert pooled.metrics["psnr_db"] > apart.metrics["psnr_db"] - 0.5


def test_early_stopping_waits_for_the_finest_grid(run_tiny):
    stopping = ("callbacks=early_stopping", "dataset.holdout=0.1", "effort=0.15")
    eager = [f"callbacks.early_stopping.{x}" for x in ("every=1", "patience=1", "min_gain=0.9")]
    result = run_tiny("method=moco_joint", *stopping, *eager)
    assert "Stopping early" in (result.folder / "run.log").read_text()
    assert max(result.movie.matrix) > max(result.shape[1:])


@pytest.mark.parametrize(("stage", "level"), [("motion", 2), ("images", 1)])
def test_an_interrupted_fit_resumes_to_the_same_movie(
    run_tiny, monkeypatch, tmp_path, stage, level
):
    from mocoexp.stages.joint.images import SubspaceStage
    from mocoexp.stages.joint.motion import JointStage

    kind = {"motion": JointStage, "images": SubspaceStage}[stage]
    lines = ("method=moco_joint", "dataset.uptake=true", "effort=0.15", "cache_dir=null")
    lines += ("monitor.checkpoint_s=0",)
    whole, step = run_tiny(*lines), kind.training_step

    def interrupted(self, batch, index):
        if self.level == level and len(self.plateau.errors) == 2:
            raise KeyboardInterrupt
        step(self, batch, index)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(kind, "training_step", interrupted)
        run_tiny(*lines, folder=tmp_path / "cut")
    resumed = run_tiny(*lines, folder=tmp_path / "cut")
    assert f"{stage}: resuming after epoch" in (resumed.folder / "run.log").read_text()
    np.testing.assert_allclose(resumed[:], whole[:], atol=1e-3 * np.abs(whole[:]).max())


def test_two_processes_give_the_answer_of_one(run_tiny):
    lines = ("method=moco_joint", "effort=0.2", "dataset.uptake=true", "stage.motion.batches=8")
    one, two = run_tiny(*lines), run_tiny(*lines, *TWO_PROCESSES)
    assert two.metrics["psnr_db"] == pytest.approx(one.metrics["psnr_db"], abs=1)
