"""The warp in plain torch: it runs on any device, and checks the CPU kernels."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from mocoexp.operators.grids import positions, resize_linear


def warp_torch(images: Tensor, fields: Tensor, matrix: Sequence[int], order: int) -> Tensor:
    """The same as `warp.warp`, through `grid_sample`."""
    points = positions(matrix, fields.device) + resize_linear(fields, matrix)
    n_batch = max(len(images), len(fields))
    parts = torch.view_as_real(images.resolve_conj()) if images.is_complex() else images[..., None]
    parts = parts.movedim(-1, 1)
    parts = parts.expand(n_batch, *parts.shape[1:])
    points = points.expand(n_batch, *points.shape[1:]).to(parts.dtype)
    sample = sample_linear if order == 1 else _sample_cubic
    warped = sample(parts, voxel_indices(points, images.shape[1:])).movedim(1, -1)
    return torch.view_as_complex(warped.contiguous()) if images.is_complex() else warped[..., 0]


def voxel_indices(points: Tensor, matrix: Sequence[int]) -> list[Tensor]:
    """(B, D, *any) points in fields of view, as one (B, *any) voxel index for each axis."""
    return [points[:, axis] * n + n // 2 for axis, n in enumerate(matrix)]


def sample_linear(values: Tensor, indices: Sequence[Tensor], outside: str = "zeros") -> Tensor:
    """Real (B, C, *matrix) values at voxel indices, as (B, C, *any).

    outside: "zeros", or "border" to hold the edge value.
    """
    scaled = [(2 * index + 1) / n - 1 for index, n in zip(indices, values.shape[2:], strict=True)]
    grid = torch.stack(scaled[::-1], dim=-1)
    return torch.nn.functional.grid_sample(values, grid, padding_mode=outside, align_corners=False)


def _sample_cubic(values: Tensor, indices: Sequence[Tensor]) -> Tensor:
    """Two neighbouring B-spline taps are one linear look-up (Sigg and Hadwiger, 2005)."""
    total = values.new_zeros(())
    for pairs in itertools.product(*map(_tap_pairs, indices)):
        weight = torch.stack([weight for weight, _ in pairs]).prod(0)
        total = total + weight[:, None] * sample_linear(values, [index for _, index in pairs])
    return total


def _tap_pairs(index: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The weight and the position of the left and of the right pair of taps."""
    cell = index.detach().floor()
    after, before = index - cell, 1 - (index - cell)
    first, last = before**3 / 6, after**3 / 6
    left = first + 2 / 3 - after**2 + after**3 / 2
    right = 1 - left
    return [(left, cell - first / left), (right, cell + 1 + last / right)]
