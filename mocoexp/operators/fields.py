"""Algebra on displacement fields: (B, D, *grid), in fields of view, pulling."""

from __future__ import annotations

import torch
from torch import Tensor

from mocoexp.operators.grids import positions
from mocoexp.operators.warp_torch import sample_linear, voxel_indices


def compose_fields(first: Tensor, second: Tensor) -> Tensor:
    """The one field that warps as `first` and then `second` do, on the grid of `second`.

    It is second(p) + first(p + second(p)); the edge value of `first` holds outside its grid.
    """
    points = positions(second.shape[2:], second.device) + second
    return second + sample_linear(first, voxel_indices(points, first.shape[2:]), "border")


def invert_fields(fields: Tensor, iterations: int = 30) -> Tensor:
    """The fields v on the same grid with v(p) + u(p + v(p)) = 0.

    Half steps of the fixed-point iteration still converge where tissue is stretched up to four
    times; full steps stop at two.
    """
    inverse = -fields
    for _ in range(iterations):
        inverse = inverse - compose_fields(fields, inverse) / 2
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
