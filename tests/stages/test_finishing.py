"""The two stages that finished version 0.2.0's moco_joint, and that its run folders name."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

import mocoexp
from mocoexp.models.corrected import CorrectedImages
from mocoexp.models.regularisers.norms import Tikhonov
from mocoexp.models.regularisers.smoothness import TotalVariation
from mocoexp.pipeline.config.composing import Composer, resolve
from mocoexp.pipeline.run.plan import plan_steps
from mocoexp.stages.common.template_step import TemplateProblem, heldout_losses, stressed_phase

JOINT = ("method=five_stages", "dataset.matrix=[48,40]", "dataset.duration_s=12", "effort=0.4")
RELEASED = Path(__file__).with_name("released")
NO_MODES = "stage.residual_modes.enabled=false"


@pytest.fixture
def run_tiny(run_tiny):
    return partial(run_tiny, config_dir=RELEASED)


def denoising(noisy):
    """With a curvature of 1 and Tikhonov's weight w, the answer is noisy / (1 + w)."""
    ones = torch.ones(noisy.shape)
    return TemplateProblem(0 * noisy, -noisy, ones, ones + 0j, 1.0, Tikhonov(1))


def solve(problem, weight):
    return problem.solve(weight, lambda x: torch.optim.SGD(x, 1 / (1 + weight)), 1)


def test_the_solvers_gradient_is_that_of_the_stated_cost():
    torch.manual_seed(0)
    image, gradient, gain, change = torch.randn(4, 6, 5, 7, dtype=torch.complex64)
    problem = TemplateProblem(image, gradient, torch.rand(6, 5, 7), gain, 3.0, TotalVariation(0.2))
    found = problem._gradient_at(change, 0.5)
    stressed = stressed_phase((image + change.requires_grad_())[None], torch.ones(()), 3.0)
    cost = problem.data_change(change, gradient) + 105 * problem.regulariser(stressed, 3)
    torch.testing.assert_close(found, *torch.autograd.grad(cost, change))


def test_held_out_data_prefer_wieners_weight():
    torch.manual_seed(0)
    image, first, second = torch.randn(3, 200, 200, dtype=torch.complex64)
    problem = denoising(image + (first + second) / 2)
    torch.testing.assert_close(solve(problem, 3), -problem.gradient / 4)
    weights = [0.1, 0.25, 0.5, 1, 2]
    losses = heldout_losses(problem, (first - second) / 2, weights, solve)
    assert weights[np.argmin(losses)] == 0.5


@pytest.mark.parametrize("noise", [0.005, 0.1])
def test_the_chosen_weight_is_as_good_as_the_best_fixed_one(run_tiny, noise):
    scan = (*JOINT, f"dataset.noise={noise}", NO_MODES)
    chosen = run_tiny(*scan)
    assert re.search(r"choose the image weight \d", (chosen.folder / "run.log").read_text())
    fixed = [run_tiny(*scan, f"stage.refine_template.strength={x}") for x in (0.1, 0.99, 8)]
    scores = [result.metrics["psnr_db"] for result in fixed]
    assert all("choose" not in (x.folder / "run.log").read_text() for x in fixed)
    assert chosen.metrics["psnr_db"] > max(scores) - 0.3 > min(scores)


def test_refining_makes_up_for_a_short_last_level(run_tiny):
    short = (*JOINT, NO_MODES, "stage.images.epochs=1")
    refined, rough = run_tiny(*short), run_tiny(*short, "stage.refine_template.enabled=false")
    assert refined.metrics["psnr_db"] > rough.metrics["psnr_db"] + 0.5


def test_residual_modes_find_what_follows_the_breath_and_no_warp_explains(run_tiny, tmp_path):
    from mocoexp.data.phantom.simulate import make_phantom

    truth = make_phantom((64, 56), frames=48, bulk_moves=0, breathing_mm=30).truth
    depth = truth.breathing.reshape(48, -1).mean(1)
    images = truth.images.copy()
    images[:, 24:34, 24:32] += 0.6 * (depth / depth.max())[:, None, None] ** 2
    np.save(tmp_path / "cine.npy", images)
    scan = (f"dataset.path={tmp_path / 'cine.npy'}", "dataset=series", "dataset.interval_s=0.5")
    scan += ("method=five_stages", "method.intensity_rank=0", "effort=0.3", "dataset.image_mm=5")
    with_modes, without = run_tiny(*scan), run_tiny(*scan, NO_MODES)
    assert with_modes.metrics["psnr_db"] > without.metrics["psnr_db"] + 0.5
    stored = mocoexp.load(with_modes.folder).movie
    assert isinstance(stored.images, CorrectedImages) and type(stored) is type(without.movie)
    torch.testing.assert_close(getattr(stored, "dimming", 0), getattr(without.movie, "dimming", 0))


def test_early_stopping_watches_the_last_level_and_not_the_finishing_stages():
    overrides = ["method=five_stages", "callbacks=early_stopping", "dataset.holdout=0.1"]
    steps = plan_steps(resolve(Composer(RELEASED).compose(overrides)))
    assert [step.name for step in steps if step.callbacks] == ["images"]
