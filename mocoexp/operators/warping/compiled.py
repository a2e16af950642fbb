"""The warp on CPU tensors: lays them out for the kernels, and joins those to autograd."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from mocoexp.operators.grids import resize_linear
from mocoexp.operators.kernels.lanewise import LANES
from mocoexp.operators.kernels.tensors import as_array, in_cpu_memory, three_axes
from mocoexp.operators.kernels.threads import follow_torch_threads
from mocoexp.operators.kernels.warp import pull, push

Shape = tuple[int, ...]


def suits_kernels(images: Tensor, fields: Tensor, image_matrix: Sequence[int], order: int) -> bool:
    """The image must be no smaller than the stencil."""
    return in_cpu_memory(images, fields) and min(image_matrix) > order


def warp_cpu(images: Tensor, fields: Tensor, matrix: Shape, order: int) -> Tensor:
    """The same as `warp.warp`."""
    warped = _Pull.apply(_volumes(images), _rows(fields, matrix), three_axes(matrix), order)
    return _like(warped, images, matrix)


def warp_adjoint_cpu(values: Tensor, fields: Tensor, image_matrix: Shape, order: int) -> Tensor:
    """The same as `warp.warp_adjoint`, without autograd."""
    images = torch.zeros(len(values), *three_axes(image_matrix), dtype=torch.complex64)
    _push(_volumes(values), images, _rows(fields, values.shape[1:]), order, images, False)
    return _like(images, values, image_matrix)


class _Pull(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, images: Tensor, rows: Tensor, matrix: Shape, order: int) -> Tensor:
        context.save_for_backward(images, rows)
        context.order = order
        out = images.new_empty(max(len(images), len(rows)), *matrix)
        places = _places(matrix, images.shape[1:], rows.shape[2:4])
        bounds = _bounds(matrix[0], follow_torch_threads())
        pull(as_array(images), as_array(rows), places, out.numpy(), bounds, *_taps(rows, order))
        return out

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        images, rows = context.saved_tensors
        wants_images, wants_rows = context.needs_input_grad[:2]
        to_images = torch.zeros_like(images) if wants_images else None
        to_rows = _push(gradient, images, rows, context.order, to_images, wants_rows)
        return to_images, to_rows, None, None


def _push(
    values: Tensor,
    images: Tensor,
    rows: Tensor,
    order: int,
    to_images: Tensor | None,
    wants_rows: bool,
) -> Tensor | None:
    """Add the images' gradient to `to_images`, and return that of the rows if it is wanted."""
    places = _places(values.shape[1:], images.shape[1:], rows.shape[2:4])
    bounds = _disjoint_bounds(rows, places, values.shape[1], images.shape[1], order)
    n_items, n_axes, n_planes, *plane = rows.shape
    n_slabs = len(bounds) - 1
    shifted = rows.new_zeros(n_items * wants_rows, n_axes, n_planes + 2 * n_slabs - 2, *plane)
    push(
        as_array(values),
        as_array(images),
        as_array(rows),
        places,
        as_array(images[:0] if to_images is None else to_images),
        shifted.numpy(),
        bounds,
        *_taps(rows, order),
    )
    if not wants_rows or n_slabs == 1:
        return shifted if wants_rows else None
    to_rows = torch.zeros_like(rows)
    for slab in range(n_slabs):
        start = int(places[0, 1, bounds[slab]])
        stop = min(int(places[0, 1, bounds[slab + 1] - 1]) + 2, n_planes)
        to_rows[:, :, start:stop] += shifted[:, :, start + 2 * slab : stop + 2 * slab]
    return to_rows


def _disjoint_bounds(
    rows: Tensor, places: np.ndarray, n_planes: int, n_image_planes: int, order: int
) -> np.ndarray:
    """Two slabs for each thread, or fewer, so that slabs two apart never reach the same plane."""
    n_threads = follow_torch_threads()
    if n_threads > 1:
        least, most = (float(shift) * n_image_planes for shift in rows[:, 0].detach().aminmax())
        for n_slabs in range(2 * n_threads, 2, -1):
            bounds = _bounds(n_planes, n_slabs)
            # The margins cover the stencil and rounding; a window stops at the image's edge.
            first = np.minimum(places[0, 0, bounds[:-1]] + least - 3, n_image_planes - order - 1)
            last = np.maximum(places[0, 0, bounds[1:] - 1] + most + 3, order)
            if np.all(last[:-2] < first[2:]):
                return bounds
    return _bounds(n_planes, 1)


def _bounds(n_planes: int, n_slabs: int) -> np.ndarray:
    n_slabs = min(n_slabs, n_planes)
    return np.arange(n_slabs + 1) * n_planes // n_slabs


@lru_cache(maxsize=64)
def _places(matrix: Shape, image_matrix: Shape, grid: Shape) -> np.ndarray:
    places = np.zeros((3, 2, max(matrix) + LANES), np.float32)
    for axis, (n, n_image, n_grid) in enumerate(zip(matrix, image_matrix, (*grid, 1), strict=True)):
        centred = np.arange(n) - n // 2
        places[axis, 0, :n] = centred * n_image / n + n_image // 2
        places[axis, 1, :n] = np.clip(centred * n_grid / n + n_grid // 2, 0, n_grid - 1)
    return places


def _rows(fields: Tensor, matrix: Shape) -> Tensor:
    rows = torch.nn.functional.pad(resize_linear(fields, matrix[-1:]), (0, -matrix[-1] % LANES))
    return (rows if len(matrix) == 3 else rows.unsqueeze(3)).contiguous()


def _taps(rows: Tensor, order: int) -> tuple[Shape, Shape]:
    taps = (0,) * (order + 1)
    return taps, taps if rows.shape[1] == 3 else (0,)


def _volumes(images: Tensor) -> Tensor:
    return (
        images.to(torch.complex64).reshape(len(images), *three_axes(images.shape[1:])).contiguous()
    )


def _like(volumes: Tensor, images: Tensor, matrix: Shape) -> Tensor:
    volumes = volumes.reshape(len(volumes), *matrix)
    return volumes if images.is_complex() else volumes.real.contiguous()
