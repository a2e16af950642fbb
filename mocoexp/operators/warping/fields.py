"""Algebra on displacement fields: (B, D, *grid), in fields of view, pulling."""

from __future__ import annotations

import torch
from torch import Tensor

from mocoexp.operators.grids import positions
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
    grid = fields.shape[2:]
    columns = [
        torch.gradient(fields, dim=2 + axis)[0] * n if n > 1 else torch.zeros_like(fields)
        for axis, n in enumerate(grid)
    ]
    for axis, column in enumerate(columns):
        column[:, axis] += 1
    if len(grid) == 2:
        return columns[0][:, 0] * columns[1][:, 1] - columns[0][:, 1] * columns[1][:, 0]
    return (columns[0] * torch.linalg.cross(columns[1], columns[2], dim=1)).sum(1)
