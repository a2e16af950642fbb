import pytest
import torch

from mocoexp.operators.grids import resize_fourier
from mocoexp.operators.wiener import filter_halves

GRIDS = [(96, 81), (24, 21, 20)]


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("grid", GRIDS)
def test_what_both_halves_hold_is_kept_whole(grid):
    image = noise(*grid)
    torch.testing.assert_close(filter_halves(torch.stack([image, image]) / 2, grid), image)


@pytest.mark.parametrize("grid", GRIDS)
def test_independent_noise_is_removed(grid):
    halves = noise(2, *grid)
    assert filter_halves(halves, grid).norm() < 0.07 * halves.sum(0).norm()


@pytest.mark.parametrize("grid", GRIDS)
def test_signal_as_strong_as_the_noise_is_halved(grid):
    image = noise(*grid, seed=1)
    halves = image / 2 + noise(2, *grid) / 2**0.5
    found = filter_halves(halves, grid)
    assert (found - halves.sum(0) / 2).norm() < 0.15 * found.norm()


def test_nothing_is_kept_beyond_the_output_matrix():
    image = noise(20, 20)
    expected = resize_fourier(resize_fourier(image + 0j, (11, 11)), (20, 20)).real
    torch.testing.assert_close(filter_halves(torch.stack([image, image]) / 2, (11, 11)), expected)
