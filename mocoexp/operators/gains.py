"""Smooth gains on images: the coils' shading, and the dimming of airy tissue."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from mocoexp.operators.grids import resize_linear
from mocoexp.operators.kernels import gains as kernels
from mocoexp.operators.kernels.tensors import as_array, in_cpu_memory, three_axes
from mocoexp.operators.kernels.threads import follow_torch_threads

# (B, *grid) relative changes of an airy voxel's signal, and the () level at which half is airy.
Dimming = tuple[Tensor, Tensor]


def apply_gains(images: Tensor, shading: Tensor | None, dimming: Dimming | None = None) -> Tensor:
    """s (1 + change / (1 + (|s| / level)⁴)), where s is complex (B, *matrix) images × shading.

    shading: complex (B or 1, *grid). It and the change are interpolated as by `resize_linear`.
    The result is differentiable in all of them, but |s| counts as a constant.
    """
    given = [part for part in (shading, *(dimming or ())) if part is not None]
    if not given or not (images.is_complex() and in_cpu_memory(images, *given)):
        return apply_gains_torch(images, shading, dimming)
    point = [1] * images.ndim
    change, level = dimming or (torch.zeros(point), torch.ones(()))
    gain = torch.ones(point, dtype=torch.complex64) if shading is None else shading
    rows = (_rows(torch.stack(x, 1), images.shape[-1]) for x in ([gain.real, gain.imag], [change]))
    images = images.expand(max(len(images), len(gain), len(change)), *images.shape[1:])
    return _Gains.apply(images, *rows, level**-4)


def apply_gains_torch(images: Tensor, shading: Tensor | None, dimming: Dimming | None) -> Tensor:
    """`apply_gains` in plain torch, for any device."""
    if shading is not None:
        images = images * resize_linear(shading, images.shape[1:])
    if dimming is None:
        return images
    change, level = dimming
    values = images.detach()
    power = values.real.square().addcmul_(values.imag, values.imag)
    return images * (1 + resize_linear(change, images.shape[1:]) / (1 + power.square_() / level**4))


class _Gains(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, *inputs: Tensor) -> Tensor:
        context.save_for_backward(*inputs)
        out = torch.empty(inputs[0].shape, dtype=torch.complex64)
        kernels.apply(*_arguments(*inputs), _floats(out), follow_torch_threads())
        return out

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, ...]:  # type: ignore[override]
        inputs, n_threads = context.saved_tensors, follow_torch_threads()
        to_images = torch.empty(gradient.shape, dtype=torch.complex64)
        to_rows = [rows.new_zeros(n_threads, *rows.shape) for rows in inputs[1:3]]
        to_steepness = kernels.differentiate(
            _floats(gradient),
            *_arguments(*inputs),
            _floats(to_images),
            tuple(rows.numpy() for rows in to_rows),
        )
        return to_images, *(rows.sum(0) for rows in to_rows), torch.tensor(to_steepness)


def _arguments(
    images: Tensor, shading: Tensor, change: Tensor, steepness: Tensor
) -> tuple[Any, ...]:
    matrix = three_axes(images.shape[1:])[:2]
    places = tuple(_places(matrix, rows.shape[2:4]) for rows in (shading, change))
    rows = as_array(shading), as_array(change)
    return _floats(images), rows, places, np.float32(steepness.item())


def _floats(images: Tensor) -> np.ndarray:
    return as_array(images).reshape(len(images), *three_axes(images.shape[1:])).view(np.float32)


def _rows(gains: Tensor, length: int) -> Tensor:
    rows = resize_linear(gains, [length])
    return rows if rows.ndim == 5 else rows.unsqueeze(3)


@lru_cache(maxsize=64)
def _places(matrix: Sequence[int], grid: Sequence[int]) -> np.ndarray:
    places = np.zeros((2, max(matrix)))
    for axis, (n, n_grid) in enumerate(zip(matrix, grid, strict=True)):
        index = (np.arange(n) - n // 2) * n_grid / n + n_grid // 2
        places[axis, :n] = index.clip(0, n_grid - 1)
    return places
