"""The warp in plain torch: it runs on any device, and checks the CPU kernels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from mocoexp.operators.grids import resize_linear

LOOKUPS_AT_ONCE = 2**23  # each needs about 32 bytes until its gradient is known


def warp_torch(images: Tensor, fields: Tensor, matrix: Sequence[int], order: int) -> Tensor:
    """The same as `warp.warp`, through `grid_sample`.

    A large output is made in slabs, each of which is computed again for the backward pass.
    """
    n_batch, n_axes = max(len(images), len(fields)), len(matrix)
    parts = torch.view_as_real(images.resolve_conj()) if images.is_complex() else images[..., None]
    parts = parts.movedim(-1, 1)
    parts = parts.expand(n_batch, *parts.shape[1:])
    lookups = n_batch * math.prod(matrix[1:]) * (1 if order == 1 else 2**n_axes)
    n_planes = max(1, LOOKUPS_AT_ONCE // lookups)
    planes = resize_linear(fields, (matrix[0], *fields.shape[3:])).split(n_planes, 2)
    pull = partial(_warp_slab, matrix=matrix, order=order)
    if len(planes) > 1 and torch.is_grad_enabled():
        pull = partial(checkpoint, pull, use_reentrant=False, preserve_rng_state=False)
    warped = torch.cat([pull(parts, slab, n * n_planes) for n, slab in enumerate(planes)], 1)
    return torch.view_as_complex(warped.contiguous()) if images.is_complex() else warped[..., 0]


def _warp_slab(
    parts: Tensor, fields: Tensor, first: int, matrix: Sequence[int], order: int
) -> Tensor:
    """(B, planes, *matrix[1:], C) from (B, C, *any), with the fields of those planes."""
    fields = resize_linear(fields, matrix[1:]).to(parts.dtype)
    indices = []
    for axis, (n, n_image) in enumerate(zip(matrix, parts.shape[2:], strict=True)):
        start = (first if axis == 0 else 0) - n // 2
        along = torch.arange(start, start + fields.shape[2 + axis], device=parts.device)
        along = along.to(parts.dtype).view(-1, *[1] * (len(matrix) - 1 - axis)) / n
        index = (fields[:, axis] + along) * n_image + n_image // 2
        indices.append(index.expand(len(parts), *index.shape[1:]))
    return (sample_linear if order == 1 else _sample_cubic)(parts, indices).movedim(1, -1)


def voxel_indices(points: Tensor, matrix: Sequence[int]) -> list[Tensor]:
    """(B, D, *any) points in fields of view, as one (B, *any) voxel index for each axis."""
    return [points[:, axis] * n + n // 2 for axis, n in enumerate(matrix)]


def sample_linear(values: Tensor, indices: Sequence[Tensor], outside: str = "zeros") -> Tensor:
    """Real (B, C, *matrix) values at voxel indices, as (B, C, *any).

    outside: "zeros", or "border" to hold the edge value.
    """
    scaled = [(2 * index + 1) / n - 1 for index, n in zip(indices, values.shape[2:], strict=True)]
    grid = torch.stack(torch.broadcast_tensors(*scaled[::-1]), dim=-1)
    sampled = torch.nn.functional.grid_sample(
        values, grid.flatten(1, -len(indices) - 1), padding_mode=outside, align_corners=False
    )
    return sampled.view(*values.shape[:2], *grid.shape[1:-1])


def _sample_cubic(values: Tensor, indices: Sequence[Tensor]) -> Tensor:
    """Two neighbouring B-spline taps are one linear look-up (Sigg and Hadwiger, 2005).

    All look-ups are one call, since each call's backward pass makes a gradient of the whole image.
    """
    n_axes, weights, places = len(indices), [], []
    for axis, index in enumerate(indices):
        shape = (len(index), *[1] * axis, 2, *[1] * (n_axes - 1 - axis), *index.shape[1:])
        weight, place = _tap_pairs(index)
        weights.append(weight.view(shape[:1] + shape[1 + axis :]))
        places.append(place.view(shape))
    total = sample_linear(values, places)
    for weight in weights:
        total = (total * weight[:, None]).sum(2)
    return total


def _tap_pairs(index: Tensor) -> tuple[Tensor, Tensor]:
    """Each (B, 2, *any): the weights and the positions of the left and the right pair of taps."""
    cell = index.detach().floor()
    after, before = index - cell, 1 - (index - cell)
    first, last = before**3 / 6, after**3 / 6
    left = first + 2 / 3 - after**2 + after**3 / 2
    right = 1 - left
    places = cell - first / left, cell + 1 + last / right
    return torch.stack([left, right], 1), torch.stack(places, 1)
