import numpy as np
import pytest
import torch

from mocoexp.errors import InputError
from mocoexp.operators.warping.fields import jacobian_determinant

SCAN = ("dataset.matrix=[48,40]", "dataset.duration_s=12", "dataset.coils=3")
JOINT = ("method=moco_joint", *SCAN)


def test_moco_joint_follows_breaths_and_a_bulk_move(run_tiny):
    moving = ("dataset.breathing_mm=30", "dataset.bulk_moves=1")
    joint = run_tiny(*JOINT, *moving).metrics
    still = run_tiny("method=cg_sense", *SCAN, *moving).metrics
    assert joint["psnr_db"] > max(still["psnr_db"] + 6, 28)
    assert joint["motion_error_mm"] < 0.35 * joint["motion_mm"]
    assert joint["min_jacobian"] > 0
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


@pytest.mark.parametrize("folding_weight", [0, 10])
def test_wild_rates_fold_the_fields_unless_folding_is_forbidden(run_tiny, folding_weight):
    wild = ("regulariser.field.weight=0", "stage.images.rates.field_modes=5", "effort=0.2")
    movie = run_tiny(
        "method=moco_joint", *wild, f"stage.images.folding_weight={folding_weight}"
    ).movie
    times = torch.cat([movie.times_of(frame) for frame in range(movie.n_frames)])
    assert bool(jacobian_determinant(movie.motion(times)).min() > 0) == bool(folding_weight)


def test_blocks_reach_the_fields_and_the_intensity_term_in_3d(run_tiny):
    blocks = ("stage.forward_fields.blocks=[8]", "stage.images.blocks=[8]")
    small = ("dataset.matrix=[16,13,14]", "dataset.duration_s=2", "effort=0.05")
    movie = run_tiny("method=moco_joint", *blocks, *small).movie
    assert (movie.motion.widths, movie.images.widths) == ((8,), (10,))
    assert movie.motion.factors.block_courses[0].abs().max() > 0


def test_an_unknown_rate_is_refused(run_tiny):
    with pytest.raises(InputError, match="templat"):
        run_tiny("method=moco_joint", "+stage.forward_fields.rates.templat=1")
