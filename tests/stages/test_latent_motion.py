import numpy as np
import pytest
import torch

from mocoexp.analysis.latents import bulk_moves
from mocoexp.errors import InputError
from mocoexp.pipeline.config.composing import Composer, resolve
from mocoexp.pipeline.run.plan import plan_steps
from mocoexp.stages.latent_motion import LatentMotionStage

QUICK = ["method=moco_storm", "generator.control_points=12"]
QUICK += [f"stage.{level}.batches=6" for level in ("coarse", "fine")]


def level(name, *overrides):
    steps = plan_steps(resolve(Composer().compose([*QUICK, *overrides])))
    return next(step for step in steps if step.name == name).make_stage()


def test_it_finds_the_breath_and_the_move_and_beats_a_still_template(run_tiny):
    scan = ["dataset.duration_s=20", "dataset.breathing_mm=30", "dataset.bulk_moves=1"]
    settings = [*QUICK, *scan, "dataset.holdout=0.1", "stage.coarse.resolution=0.6"]
    settings += ["stage.middle.enabled=false", "stage.fine.bins=12"]
    result = run_tiny(*settings)
    still = run_tiny("method=cg_sense", *scan, "dataset.holdout=0.1").metrics
    assert result.metrics["latent_correlation"] > 0.95
    assert result.metrics["psnr_db"] > still["psnr_db"] + 5
    assert result.metrics["motion_error_mm"] < 0.28 * result.metrics["motion_mm"]
    assert result.metrics["heldout_error"] < 0.6 * still["heldout_error"]
    assert result.metrics["n_bulk_moves"] == 1
    # The phantom moves within an eighth of the scan of its middle.
    assert bulk_moves(result) == pytest.approx([10], abs=2.5)


@pytest.mark.parametrize("data", ["tiny_acquisition", "tiny_acquisition_3d"])
def test_a_bin_costs_what_its_time_steps_cost_with_one_latent(data, request):
    stage = level("fine", "regulariser.image.weight=0", "regulariser.field.weight=0")
    stage.attach(request.getfixturevalue(data), {}, 0)
    stage.motion.latents.data[:] = 30
    steps = torch.tensor([4, 0, 3])
    expected = stage._data_term(steps[:, None], 5)[0].item()
    found = stage.binned_loss(steps, 5)
    assert found.item() == pytest.approx(expected, rel=0.01)
    found.backward()
    assert stage.template.image.grad.any() and stage.motion.generator.offset.grad.any()


def test_binned_passes_lower_the_error(run_tiny):
    settings = [*QUICK, "effort=0.25", "dataset.breathing_mm=30", "stage.middle.enabled=false"]
    without, binned = (run_tiny(*settings, f"stage.fine.binned_passes={n}") for n in (0, 2))
    assert binned.metrics["psnr_db"] > without.metrics["psnr_db"] + 0.5


def test_it_resumes_among_the_binned_passes(run_tiny, tmp_path, monkeypatch):
    settings = [*QUICK, "effort=0.05", "stage.fine.epochs=60", "stage.fine.bins=3"]
    settings += ["monitor.checkpoint_s=0", "cache_dir=null"]
    binned_loss = LatentMotionStage.binned_loss

    def failing(stage, *arguments):
        if stage.current_epoch == 2:
            raise RuntimeError("power cut")
        return binned_loss(stage, *arguments)

    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="power cut"):
        patch.setattr(LatentMotionStage, "binned_loss", failing)
        run_tiny(*settings, folder=tmp_path / "out")
    resumed, whole = run_tiny(*settings, folder=tmp_path / "out"), run_tiny(*settings)
    assert "fine: resuming after epoch 2" in (resumed.folder / "run.log").read_text()
    np.testing.assert_allclose(resumed[3], whole[3], atol=1e-5)


def test_published_has_the_papers_sizes(tiny_acquisition):
    stage = level("fine", "experiment=published")
    stage.attach(tiny_acquisition, {}, 0)
    assert stage.motion.features == (200,) * 7 and stage.motion.latent_size == 1
    assert len(set(stage.motion.generator.grids)) == 1
    assert (stage.bins, stage.grids.order, stage.cost.squared) == (25, 1, True)
    assert set(stage.regularisers) == {"image", "temporal"}


@pytest.mark.parametrize(
    "override", ["stage.fine.bins=0", "stage.fine.binned_passes=-1", "+stage.fine.folding_weight=1"]
)
def test_bad_settings_are_refused_before_the_fit(override):
    with pytest.raises(InputError, match=override.split(".")[-1].split("=")[0]):
        level("fine", override)
