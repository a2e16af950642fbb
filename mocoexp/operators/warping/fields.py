"""Algebra on displacement fields: (B, D, *grid), in fields of view, pulling."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from mocoexp.operators.grids import apply_along, positions
from mocoexp.operators.kernels import jacobian
from mocoexp.operators.kernels.tensors import as_array, in_cpu_memory
from mocoexp.operators.warping.plain import sample_linear, voxel_indices
from mocoexp.operators.warping.warp import warp


def field_at(fields: Tensor, points: Tensor) -> Tensor:
    """The fields at (B, D, *any) points, linearly; the edge value holds outside their grid."""
    return sample_linear(fields, voxel_indices(points, fields.shape[2:]), "border")


def compose_fields(first: Tensor, second: Tensor) -> Tensor:
    """The one field that warps as `first` and then `second` do, on the grid of `second`.

    It is second + field_at(first, p + second), by way of the faster warp.
    """
    grid, own = second.shape[2:], positions(first.shape[2:], second.device).flatten(1)
    lowest, highest = (own[:, end].view(-1, *[1] * len(grid)) for end in (0, -1))
    points = positions(grid, second.device)
    inside = second.clamp(lowest - points, highest - points)
    # The warp moves complex images, and so two components at a time.
    pair = warp(torch.complex(first[:, 0], first[:, 1]), inside, grid)
    rest = [warp(component, inside, grid) for component in first.unbind(1)[2:]]
    return second + torch.stack([pair.real, pair.imag, *rest], 1)


def invert_fields(fields: Tensor, iterations: int = 30, points: Tensor | None = None) -> Tensor:
    """The fields v with v(p) + u(p + v(p)) = 0, at (B, D, *any) points or on the same grid.

    Half steps of the fixed-point iteration still converge where tissue is stretched up to four
    times; full steps stop at two.
    """
    if points is None:
        points = positions(fields.shape[2:], fields.device).expand_as(fields)
    inverse = -field_at(fields, points)
    for _ in range(iterations):
        inverse = (inverse - field_at(fields, points + inverse)) / 2
    return inverse


def jacobian_determinant(fields: Tensor) -> Tensor:
    """(B, *grid): det(I + grad u), the volume in the template of a unit volume in the frame."""
    if in_cpu_memory(fields) and min(fields.shape[2:]) > 1:
        return _Determinant.apply(fields)
    return jacobian_determinant_torch(fields)


class _Determinant(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, fields: Tensor) -> Tensor:
        context.save_for_backward(fields)
        flat = jacobian.determinants(as_array(fields.flatten(2)), np.array(fields.shape[2:]))
        return torch.from_numpy(flat.reshape(len(fields), *fields.shape[2:]))

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Tensor) -> Tensor:  # type: ignore[override]
        (fields,) = context.saved_tensors
        arguments = as_array(fields.flatten(2)), np.array(fields.shape[2:])
        flat = jacobian.differentiate(*arguments, as_array(gradient.flatten(1)))
        return torch.from_numpy(flat).view(fields.shape)


def jacobian_determinant_torch(fields: Tensor) -> Tensor:
    """`jacobian_determinant` in plain torch, for any device."""
    grid = fields.shape[2:]
    columns = []
    for axis, n in enumerate(grid):
        # A matrix product and plain arithmetic are far cheaper to differentiate than slices.
        slopes = _slope_weights(n).to(fields.device, fields.dtype)
        column = list(apply_along(slopes, fields, 2 + axis).unbind(1))
        column[axis] = column[axis] + 1
        columns.append(column)
    if len(grid) == 2:
        (a, b), (c, d) = columns
        return a * d - b * c
    (a, b, c), (d, e, f), (g, h, i) = columns
    return a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g)


@lru_cache(maxsize=64)
def _slope_weights(n: int) -> Tensor:
    """(n, n): central differences per field of view, one-sided at the ends."""
    with torch.inference_mode(False):
        return torch.gradient(torch.eye(n), dim=0)[0] * n if n > 1 else torch.zeros(1, 1)
