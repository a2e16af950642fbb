import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from mocoexp.models.unrolled import ResidualNetwork
from mocoexp.operators.patches import automatic_grid, in_patches, patches


def random_network(n_axes, n_images=1, layers=3):
    torch.manual_seed(0)
    network = ResidualNetwork(n_axes, n_images, 3, layers, 0.1, mixes=n_images > 1).double()
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    return network


def results(network, values, run):
    output = run(values)
    probe = torch.randn(output.shape, generator=torch.Generator().manual_seed(1)).double()
    return [output, *torch.autograd.grad((output * probe).sum(), [values, *network.parameters()])]


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(
    axes=st.lists(st.tuples(st.integers(1, 11), st.integers(1, 4)), min_size=2, max_size=3),
    n_images=st.integers(1, 3),
    layers=st.integers(2, 4),
)
def test_any_grid_gives_the_whole_volumes_outputs_and_gradients(axes, n_images, layers):
    matrix, grid = zip(*axes, strict=True)
    network = random_network(len(matrix), n_images, layers)
    values = torch.randn(2, 2 * n_images, *matrix, dtype=torch.float64, requires_grad=True)
    whole = results(network, values, network)
    parted = results(network, values, lambda x: in_patches(network, x, grid, network.halo))
    torch.testing.assert_close(parted, whole, rtol=1e-10, atol=1e-10)


def test_a_halo_one_voxel_short_leaves_seams():
    network, values = random_network(2), torch.randn(1, 2, 13, 12, dtype=torch.float64)
    error = in_patches(network, values, (2, 2), network.halo - 1) - network(values)
    assert error[..., 5:7, :].abs().max() > 1e-3
    assert error[..., :5, :5].abs().max() < 1e-12


def test_the_gradient_matches_finite_differences():
    network = random_network(2)
    values = torch.randn(1, 2, 7, 5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda x: in_patches(network, x, (2, 3), network.halo), values, fast_mode=True
    )


@pytest.mark.parametrize("grid", [(1, 1, 1), (2, 3, 4), (9, 9, 9)])
def test_patches_cover_each_voxel_once(grid):
    counts = torch.zeros(1, 1, 7, 5, 8)
    for patch in patches((7, 5, 8), grid, 2):
        counts[patch.seen][patch.inner] += 1
        assert counts[patch.kept].min() == 1
    assert (counts == 1).all()


def test_only_large_images_are_split_by_default():
    assert automatic_grid((144, 144)) is None and automatic_grid((64, 48, 56)) is None
    assert automatic_grid((400, 250, 128)) == (7, 4, 2)
