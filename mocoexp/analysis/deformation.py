"""Whether fields can be undone.

Fields are (1, D, *grid) in fields of view, and pull.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mocoexp.operators.grids import positions
from mocoexp.operators.warping.fields import invert_fields
from mocoexp.operators.warping.plain import voxel_indices


def inverse_errors(field: Tensor, matrix: Sequence[int], body: np.ndarray) -> np.ndarray:
    """How far points of the (*grid) body land from themselves, there and back, in `matrix` voxels.

    The way back is interpolated linearly between the inverse's values at the voxels, which are
    what `Result.displacement` gives. Points that the field takes off the grid are left out.
    """
    grid = field.shape[2:]
    kept = torch.tensor(body, device=field.device)
    for index, n in zip(
        voxel_indices(positions(grid, field.device) + field, grid), grid, strict=True
    ):
        kept &= (index[0] >= 0) & (index[0] <= n - 1)
    if not kept.any():
        return np.zeros(0)
    sizes, as_grid = field.new_tensor(matrix)[:, None], (1, len(grid), -1, *[1] * (len(grid) - 1))
    round_trip = field[0][:, kept] * sizes
    landed = positions(grid, field.device)[:, kept] * sizes + round_trip
    # Only the voxels around each point are solved for, as a whole matrix may be large.
    for corner in itertools.product((0, 1), repeat=len(grid)):
        voxel = landed.floor() + field.new_tensor(corner)[:, None]
        inverse = invert_fields(field, points=(voxel / sizes).reshape(as_grid)).reshape_as(voxel)
        round_trip += (1 - (landed - voxel).abs()).prod(0) * inverse * sizes
    return round_trip.norm(dim=0).cpu().numpy()
