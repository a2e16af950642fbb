"""Blocks on CPU tensors: lays them out for the kernels, and joins those to autograd."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mocoexp.operators.block_layout import BlockLayout
from mocoexp.operators.kernels import blocks as kernels
from mocoexp.operators.kernels.lanewise import LANES
from mocoexp.operators.kernels.tensors import as_array, in_cpu_memory, three_axes
from mocoexp.operators.kernels.threads import follow_torch_threads


def suits_kernels(spatial: Tensor, other: Tensor) -> bool:
    return in_cpu_memory(spatial, other) and spatial.dtype == other.dtype and other.numel() > 0


def synthesise(spatial: Tensor, temporal: Tensor, layout: BlockLayout) -> Tensor:
    """The same as `blocks.synthesise`."""
    shape = spatial.shape[: -len(layout.matrix)]
    return _Synthesis.apply(spatial, temporal.expand(len(temporal), *shape), layout)


def add_blocks(image: Tensor, spatial: Tensor, weights: Tensor, layout: BlockLayout) -> None:
    """The same as `blocks.add_blocks`."""
    _add(image, spatial, weights, layout, 1, 1)


def sweep_blocks(
    image: Tensor, spatial: Tensor, layout: BlockLayout, keep: Tensor | None, push: Tensor | None
) -> Tensor:
    """The same as `blocks.sweep_blocks`; the overhang of `spatial` is left as it is."""
    if keep is None or push is None:
        unused = spatial.new_zeros(layout.count)
        return _sweep(image, spatial, None, unused.real, unused, layout, 1, 1)
    return _sweep(image, spatial, spatial, keep, push, layout, 1, 1)


class _Synthesis(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, spatial: Tensor, temporal: Tensor, layout: BlockLayout) -> Tensor:
        *channels, rank = spatial.shape[: -2 * len(layout.matrix)]
        context.save_for_backward(spatial, temporal)
        context.sizes = layout, math.prod(channels), rank
        images = spatial.new_zeros(len(temporal), *channels, *layout.matrix)
        _add(images, spatial, temporal, *context.sizes)
        return images

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        spatial, temporal = context.saved_tensors
        to_spatial = spatial.new_zeros(spatial.shape) if context.needs_input_grad[0] else None
        keep, push = torch.ones(temporal.shape), temporal.conj()
        return (
            to_spatial,
            _sweep(gradients[0], spatial, to_spatial, keep, push, *context.sizes),
            None,
        )


def _add(
    images: Tensor,
    spatial: Tensor,
    weights: Tensor,
    layout: BlockLayout,
    n_channels: int,
    rank: int,
) -> None:
    follow_torch_threads()
    arrays = _images(images, layout, n_channels), _factor(spatial, layout, n_channels, rank)
    kernels.add(*arrays, _pairs(weights), *_geometry(layout, spatial.is_complex()))


def _sweep(
    images: Tensor,
    spatial: Tensor,
    updated: Tensor | None,
    keep: Tensor,
    push: Tensor,
    layout: BlockLayout,
    n_channels: int,
    rank: int,
) -> Tensor:
    follow_torch_threads()
    factor = _factor(spatial, layout, n_channels, rank)
    sums = np.zeros((layout.block[0], push.numel(), 2), np.float32)
    kernels.sweep(
        _images(images, layout, n_channels),
        factor,
        factor[:0] if updated is None else _factor(updated, layout, n_channels, rank),
        as_array(keep).ravel(),
        _pairs(push),
        *_geometry(layout, spatial.is_complex()),
        sums,
    )
    overlaps = torch.view_as_complex(torch.from_numpy(sums).sum(0)).reshape(push.shape)
    return overlaps if spatial.is_complex() else overlaps.real


def _images(images: Tensor, layout: BlockLayout, n_channels: int) -> np.ndarray:
    return as_array(images).reshape(-1, n_channels, *three_axes(layout.matrix)).view(np.float32)


def _factor(spatial: Tensor, layout: BlockLayout, n_channels: int, rank: int) -> np.ndarray:
    shape = (n_channels, rank, *three_axes(layout.count), *three_axes(layout.block))
    return as_array(spatial).reshape(shape).view(np.float32)


def _pairs(weights: Tensor) -> np.ndarray:
    return as_array(weights).astype(np.complex64, copy=False).ravel().view(np.float32)


@lru_cache(maxsize=64)
def _geometry(layout: BlockLayout, is_complex: bool) -> tuple[tuple[Any, ...], tuple[int, ...]]:
    """The kernels' windows and strides."""
    first, *middle, last = (window.numpy() for window in layout.axis_windows())
    last = np.pad(last.repeat(1 + is_complex, axis=1), ((0, 0), (0, LANES)))
    *strides, last_stride = three_axes(layout.stride)
    windows = (first, middle[0] if middle else np.ones((1, 1), np.float32), last)
    return windows, (*strides, last_stride * (1 + is_complex))
