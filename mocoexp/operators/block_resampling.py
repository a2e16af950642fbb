"""Moving low-rank blocks to another grid over the same field of view."""

from __future__ import annotations

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from mocoexp.operators.block_layout import BlockLayout


@torch.no_grad()
def resample_blocks(
    spatial: Tensor, temporal: Tensor, old: BlockLayout, new: BlockLayout, out: Tensor
) -> Tensor:
    """Give each new block the factors of the nearest old one, and return the temporal factors.

    The images stay the same as far as the two layouts' blocks lie at the same places.
    spatial: (..., *count, *block), which is interpolated into `out`. temporal: (..., *count).
    """
    n_axes = len(new.matrix)
    matches = [_match_blocks(old, new, axis) for axis in range(n_axes)]
    for axis, (nearest, _) in enumerate(matches, -n_axes):
        temporal = temporal.index_select(axis, nearest.to(temporal.device))
    # One layer of blocks at a time, as all of them hold eight images.
    for layer in range(new.count[0]):
        values = spatial
        for axis, (nearest, weights) in enumerate(matches):
            chosen = slice(None) if axis else slice(layer, layer + 1)
            places = axis - 2 * n_axes, axis - n_axes
            values = values.index_select(places[0], nearest[chosen].to(values.device))
            values = values.movedim(places, (-2, -1))
            along = weights[chosen].to(values.device, values.dtype)
            values = torch.einsum("...bi,bji->...bj", values, along).movedim((-2, -1), places)
        out.narrow(-2 * n_axes, layer, 1).copy_(values)
    return temporal


def cubic_resizing(old: int, new: int) -> Tensor:
    """(new, old): cubic B-spline interpolation of one axis."""
    return _cubic_weights(_positions_in(old, new), old)


def _match_blocks(old: BlockLayout, new: BlockLayout, axis: int) -> tuple[Tensor, Tensor]:
    """Along one axis: each new block's old one, and the (count, new, old) weights between them."""
    positions = _positions_in(old.matrix[axis], new.matrix[axis])
    nearest, weights = [], []
    for block in range(new.count[axis]):
        points = np.minimum(
            block * new.stride[axis] + np.arange(new.block[axis]), len(positions) - 1
        )
        match = int(np.clip(round(positions[points[0]] / old.stride[axis]), 0, old.count[axis] - 1))
        start = match * old.stride[axis]
        # The overhang of a last block was never fitted.
        n_inside = min(old.block[axis], old.matrix[axis] - start)
        inside = _cubic_weights(positions[points] - start, n_inside)
        nearest.append(match)
        weights.append(torch.nn.functional.pad(inside, (0, old.block[axis] - n_inside)))
    return torch.tensor(nearest), torch.stack(weights)


def _positions_in(old: int, new: int) -> np.ndarray:
    """Where the points of a new axis lie, as indices of an old one."""
    return (np.arange(new) - new // 2) * old / new + old // 2


def _cubic_weights(positions: np.ndarray, size: int) -> Tensor:
    """(positions, size): cubic B-spline interpolation, holding the edge value beyond the ends."""
    inside = [np.clip(positions, 0, size - 1)]
    columns = [ndimage.map_coordinates(unit, inside, mode="nearest") for unit in np.eye(size)]
    return torch.from_numpy(np.stack(columns, 1)).float()
