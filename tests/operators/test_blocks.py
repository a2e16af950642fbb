import itertools

import numpy as np
import pytest
import torch

from mocoexp.errors import InputError
from mocoexp.operators.blocks import (
    BlockLayout,
    add_blocks,
    extract_blocks,
    overlap_add,
    sweep_blocks,
    synthesise,
    synthesise_torch,
)

LAYOUTS = [
    ((9, 14), 4),
    ((9, 37), 20),
    ((5, 3), 64),
    ((1, 7), 2),
    ((9, 6, 23), 6),
    ((7, 12, 19), 10),
    ((11, 4, 9), 9),
]


def random(*shape, dtype=torch.complex64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


def test_layout_is_that_of_extreme_mri():
    layout = BlockLayout((70, 32, 21), 32, taper_edges=True)
    assert (layout.block, layout.stride, layout.count) == ((32, 32, 21), (16, 16, 11), (4, 1, 1))
    even, _, odd = layout.axis_windows()
    np.testing.assert_allclose(even[1] ** 2, np.hanning(33)[:32], atol=1e-6)
    np.testing.assert_allclose(odd[0] ** 2, np.hanning(21), atol=1e-6)


@pytest.mark.parametrize(("matrix", "width"), LAYOUTS)
def test_squared_windows_add_to_one_up_to_the_edge(matrix, width):
    layout = BlockLayout(matrix, width)
    torch.testing.assert_close(overlap_add(layout.window() ** 2, layout), torch.ones(matrix))


@pytest.mark.parametrize(("matrix", "width"), LAYOUTS)
def test_extracting_is_the_adjoint_of_adding(matrix, width):
    layout = BlockLayout(matrix, width)
    blocks, images = random(2, *layout.count, *layout.block), random(2, *matrix)
    left = (overlap_add(blocks, layout) * images.conj()).sum()
    right = (blocks * extract_blocks(images, layout).conj()).sum()
    torch.testing.assert_close(left, right, rtol=1e-4, atol=1e-4)


def test_synthesis_matches_a_loop_over_blocks():
    layout = BlockLayout((9, 14), 6, taper_edges=True)
    spatial, temporal = random(1, *layout.count, 6, 6), random(1, 1, *layout.count)
    window = torch.hann_window(6).sqrt()
    expected = torch.zeros(20, 20, dtype=torch.complex64)
    for a, b in itertools.product(*map(range, layout.count)):
        block = spatial[0, a, b] * temporal[0, 0, a, b] * window[:, None] * window
        expected[3 * a : 3 * a + 6, 3 * b : 3 * b + 6] += block
    torch.testing.assert_close(synthesise(spatial, temporal, layout)[0], expected[:9, :14])


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("taper_edges", [False, True])
@pytest.mark.parametrize(("matrix", "width"), LAYOUTS)
def test_kernels_match_torch_with_both_gradients(matrix, width, taper_edges, dtype):
    layout = BlockLayout(matrix, width, taper_edges)
    spatial = random(3, 2, *layout.count, *layout.block, dtype=dtype).requires_grad_()
    temporal = random(4, 3, 2, *layout.count, dtype=dtype).requires_grad_()
    results = []
    for function in (synthesise, synthesise_torch):
        images = function(spatial, temporal, layout)
        weights = random(*images.shape, dtype=dtype)
        results.append((images, *torch.autograd.grad(images, (spatial, temporal), weights)))
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("at_once", [1, 2**23])
@pytest.mark.parametrize(("matrix", "width"), LAYOUTS)
def test_in_place_kernels_match_torch(matrix, width, at_once, monkeypatch):
    monkeypatch.setattr("mocoexp.operators.blocks.BLOCK_VOXELS_AT_ONCE", at_once)
    layout = BlockLayout(matrix, width)
    results = []
    for dtype in (torch.complex64, torch.complex128):
        spatial = (random(*layout.count, *layout.block) * layout.window()).to(dtype)
        image, push = random(*matrix).to(dtype), random(*layout.count).to(dtype)
        looked = sweep_blocks(image, spatial, layout)
        overlaps = sweep_blocks(image, spatial, layout, push.abs(), push)
        add_blocks(image, spatial, push, layout)
        results.append((looked, overlaps, spatial, image))
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4, check_dtype=False)


def test_other_devices_stay_there():
    layout = BlockLayout((9, 6, 8), 4)
    spatial = torch.zeros(1, *layout.count, *layout.block, device="meta")
    images = synthesise(spatial, torch.zeros(2, 1, *layout.count, device="meta"), layout)
    assert images.is_meta and images.shape == (2, 9, 6, 8)


@pytest.mark.parametrize("width", [0, 1, 2.5, "8", True])
def test_bad_widths_are_refused(width):
    with pytest.raises(InputError, match="width"):
        BlockLayout((8, 8), width)
