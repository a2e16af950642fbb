import pytest
import torch

from mocoexp.errors import InputError
from mocoexp.models.breathing import Breathing
from mocoexp.models.unrolled import UnrolledNetwork
from mocoexp.operators.warping.warp import warp
from mocoexp.stages.learned.objectives import SelfSupervised, Supervised
from mocoexp.stages.learned.sorted_scan import SortedScan, patch_grid


def sorted_scan(data, n_states, fields=None):
    states = torch.arange(data.n_readouts) % n_states
    breathing = Breathing(states**1.1, states, torch.zeros(data.n_frames, dtype=torch.long))
    return SortedScan(data, breathing, fields=fields)


def test_states_are_rolled_as_published(tiny_acquisition):
    scan, network = sorted_scan(tiny_acquisition, 6), UnrolledNetwork(2, 6, order="rolled")
    # The thesis counts from inhalation, and we from exhalation.
    rolled = [[5 - state for state in scan.others_of(5 - frame, network)] for frame in range(4)]
    assert rolled == [[1, 2, 3, 4, 5], [2, 3, 4, 5, 0], [3, 4, 5, 1, 0], [4, 5, 2, 1, 0]]


@pytest.mark.parametrize(("n_states", "others"), [(6, [0, 2, 3]), (3, [0, 2, 0]), (2, [0, 0, 0])])
def test_a_network_takes_any_number_of_states(tiny_acquisition, n_states, others):
    assert sorted_scan(tiny_acquisition, n_states).others_of(1, UnrolledNetwork(2, 4)) == others


def test_other_states_are_warped_onto_the_target(tiny_acquisition):
    shifts = torch.tensor([[0, 0], [2 / 32, 0], [5 / 32, -1 / 28]])
    fields = shifts[..., None, None].expand(3, 2, 4, 4).contiguous()
    scan = sorted_scan(tiny_acquisition, 3, fields)
    network = UnrolledNetwork(2, 3)
    reference = torch.zeros(1, 32, 28, dtype=torch.complex64)
    reference[0, 14:18, 10:15] = 1
    states = scan.make_starts(network).copy_(warp(reference, fields))
    target = warp(states[2:], torch.zeros_like(fields[:1]), order=3)
    torch.testing.assert_close(
        scan._others(network, 2), target.expand(2, -1, -1), atol=1e-4, rtol=0
    )


def test_the_loss_takes_just_the_readouts_that_the_network_does_not_get(tiny_acquisition):
    scan, data = sorted_scan(tiny_acquisition, 2), tiny_acquisition
    example = SelfSupervised(0.4, "inhaled").draw(scan, torch.Generator().manual_seed(0))
    own, seen = set(scan.readouts_of(1).tolist()), set(example.readouts.tolist())
    assert example.target == 1 and seen < own and len(seen) == round(0.4 * len(own))
    samples, image = data.readouts(sorted(own - seen)), data.gridded()[None]
    misfit = (data.sense(samples).forward(image) - samples.kspace).abs() ** 2 * samples.weights
    expected = misfit.sum() / (samples.kspace.abs() ** 2 * samples.weights).sum()
    assert float(example.loss(image)) == pytest.approx(float(expected), rel=1e-4)


def test_supervised_examples_are_fresh_subsets_of_exhalation(tiny_acquisition):
    scan, objective = sorted_scan(tiny_acquisition, 2), Supervised(0.5, 5, (0.25, 0.25))
    objective.make_targets(scan)
    generator = torch.Generator().manual_seed(0)
    first, second = (objective.draw(scan, generator) for _ in range(2))
    assert len(first.readouts) == round(tiny_acquisition.n_readouts / 8)
    assert (first.readouts % 2 == 0).all()
    assert set(first.readouts.tolist()) != set(second.readouts.tolist())
    assert float(first.loss(scan.proxy)) == 0
    assert float(first.loss(0 * scan.proxy)) == pytest.approx(1)


def test_patch_counts():
    assert [patch_grid(n, (8, 8)) for n in (None, 0, 2, [1, 3])] == [None, None, [2, 2], [1, 3]]
    with pytest.raises(InputError, match="each of the 2 axes"):
        patch_grid([2, 2, 2], (8, 8))
