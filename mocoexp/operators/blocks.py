"""Low-rank images that are made of blocks."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from mocoexp.operators import blocks_cpu
from mocoexp.operators.block_layout import BlockLayout

BLOCK_VOXELS_AT_ONCE = 2**23  # in plain torch; more are taken in sets that do not overlap


def synthesise(spatial: Tensor, temporal: Tensor, layout: BlockLayout) -> Tensor:
    """Overlap-add window * sum over rank of (spatial * temporal), as (B, *channels, *matrix).

    spatial: (*channels, rank, *count, *block). temporal: (B, *channels, rank, *count).
    Both real or both complex; nothing is conjugated. Differentiable in both.
    """
    if blocks_cpu.suits_kernels(spatial, temporal):
        return blocks_cpu.synthesise(spatial, temporal, layout)
    return synthesise_torch(spatial, temporal, layout)


@torch.no_grad()
def add_blocks(image: Tensor, spatial: Tensor, weights: Tensor, layout: BlockLayout) -> None:
    """Add one time's rank-1 blocks to a contiguous image in place.

    image: (*matrix). spatial: (*count, *block). weights: (*count). All complex.
    """
    if blocks_cpu.suits_kernels(spatial, weights):
        blocks_cpu.add_blocks(image, spatial, weights, layout)
    elif spatial.numel() <= BLOCK_VOXELS_AT_ONCE:
        image += synthesise_torch(spatial[None], weights[None, None], layout)[0]
    else:
        padded, per_voxel = _padded(image, layout), (..., *[None] * image.ndim)
        for chosen in _sets_of_blocks(layout):
            windowed = spatial[chosen] * layout.window(image.device, chosen)
            _unfolded(padded, layout)[chosen].addcmul_(windowed, weights[chosen][per_voxel])
        image.copy_(padded[tuple(map(slice, layout.matrix))])


@torch.no_grad()
def sweep_blocks(
    image: Tensor,
    spatial: Tensor,
    layout: BlockLayout,
    keep: Tensor | None = None,
    push: Tensor | None = None,
) -> Tensor:
    """Both halves of a factor update, in one read of the spatial factor.

    With e the windowed blocks of the image, this returns the sum of e * conj(spatial) over each
    block, (*count). Given real `keep` and complex `push`, both (*count), it then replaces
    `spatial` by keep * spatial + push * e.
    """
    if blocks_cpu.suits_kernels(spatial, image):
        return blocks_cpu.sweep_blocks(image, spatial, layout, keep, push)
    n_axes, per_voxel = image.ndim, (..., *[None] * image.ndim)
    unfolded, overlaps = extract_blocks(image, layout), spatial.new_empty(layout.count)
    for chosen in _sets_of_blocks(layout):
        blocks = unfolded[chosen] * layout.window(image.device, chosen)
        overlaps[chosen] = (blocks * spatial[chosen].conj()).sum(tuple(range(-n_axes, 0)))
        if keep is not None and push is not None:
            spatial[chosen].mul_(keep[chosen][per_voxel]).addcmul_(push[chosen][per_voxel], blocks)
    return overlaps


def _sets_of_blocks(layout: BlockLayout) -> Iterator[tuple[slice, ...]]:
    """All if they are few; else every second along each axis, which is about an image's worth."""
    step = 1 if math.prod(layout.count + layout.block) <= BLOCK_VOXELS_AT_ONCE else 2
    for starts in itertools.product(*(range(min(step, count)) for count in layout.count)):
        yield tuple(slice(start, None, step) for start in starts)


def synthesise_torch(spatial: Tensor, temporal: Tensor, layout: BlockLayout) -> Tensor:
    """`synthesise` in plain torch."""
    n_axes = len(layout.matrix)
    rank_axis = -2 * n_axes - 1
    weights = temporal[(..., *[None] * n_axes)]
    windowed = spatial * layout.window(spatial.device)
    blocks = windowed.select(rank_axis, 0) * weights.select(rank_axis, 0)
    for rank in range(1, spatial.shape[rank_axis]):
        blocks = blocks + windowed.select(rank_axis, rank) * weights.select(rank_axis, rank)
    return overlap_add(blocks, layout)


def overlap_add(blocks: Tensor, layout: BlockLayout) -> Tensor:
    """(..., *count, *block) to (..., *matrix), without the window."""
    n_axes = len(layout.matrix)
    for axis, (n, stride) in enumerate(zip(layout.matrix, layout.stride, strict=True)):
        # The axes left to do come first, so this one's count and block lie at fixed places.
        blocks = blocks.movedim((axis - 2 * n_axes, -n_axes), (-2, -1))
        if blocks.shape[-2] > 1:
            near = pad(blocks[..., :stride], (0, 0, 0, 1))
            far = pad(blocks[..., stride:], (0, 2 * stride - blocks.shape[-1], 1, 0))
            blocks = near + far
        blocks = blocks.flatten(-2)[..., :n]
    return blocks


def extract_blocks(images: Tensor, layout: BlockLayout) -> Tensor:
    """(..., *matrix) to (..., *count, *block), without the window: the adjoint of `overlap_add`."""
    return _unfolded(_padded(images, layout), layout)


def _padded(images: Tensor, layout: BlockLayout) -> Tensor:
    margins: list[int] = []
    for n, count, block, stride in zip(
        layout.matrix, layout.count, layout.block, layout.stride, strict=True
    ):
        margins = [0, (count - 1) * stride + block - n, *margins]
    return pad(images, margins)


def _unfolded(padded: Tensor, layout: BlockLayout) -> Tensor:
    """A view, in which the blocks share memory."""
    for block, stride in zip(layout.block, layout.stride, strict=True):
        padded = padded.unfold(-len(layout.matrix), block, stride)
    return padded
