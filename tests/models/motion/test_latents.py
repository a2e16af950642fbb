import pytest
import torch

from mocoexp.models.motion.latents import bin_latents, breathing_axes


@pytest.mark.parametrize("seed", range(5))
def test_the_breath_is_unmixed_from_larger_bulk_moves(seed):
    torch.manual_seed(seed)
    time = torch.arange(120, dtype=torch.float64)
    breath = torch.sin(time * torch.pi / 8.6) ** 4
    sources = torch.stack([breath, 2.0 * (time > 30), 3.0 * (time > 85), torch.randn(120) / 50], 1)
    # The sources' fields overlap, and the latents are any mixture of the sources.
    fields = torch.randn(4, 12).double() + 0.7 * torch.randn(12)
    mixing = torch.randn(4, 4).double() + 2 * torch.eye(4)
    effects = mixing.inverse() @ fields
    latents = sources @ mixing
    found = latents @ breathing_axes(latents, effects @ effects.T)
    assert torch.corrcoef(torch.stack([found[:, 0], breath]))[0, 1] > 0.98


@pytest.mark.parametrize("n_steps", [1, 2, 9])
@pytest.mark.parametrize("effect", [0, 1])
def test_latents_that_never_change_have_invertible_axes(n_steps, effect):
    axes = breathing_axes(torch.zeros(n_steps, 3).double(), effect * torch.eye(3).double())
    assert axes.inverse().isfinite().all()


def test_a_rare_pose_gets_its_own_bin():
    torch.manual_seed(0)
    latents = torch.rand(200, 2)
    latents[[7, 8]] += 5
    bins = [steps.tolist() for steps in bin_latents(latents, 6)]
    assert len(bins) == 6 and [7, 8] in bins
    assert sorted(step for steps in bins for step in steps) == list(range(200))


def test_no_bin_is_empty():
    assert [len(steps) for steps in bin_latents(torch.zeros(5, 2), 25)] == [5]
    assert [len(steps) for steps in bin_latents(torch.eye(3), 25)] == [1, 1, 1]
