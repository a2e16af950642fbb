"""Move multi-scale low-rank fields to a finer control grid, without leaving their factors."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from mocoexp.constraints import Count, Range, checked
from mocoexp.models.factors import block_widths
from mocoexp.models.motion.mslr_fields import MslrFields
from mocoexp.models.states import step_at
from mocoexp.models.storage import Storable
from mocoexp.operators.blocks import BlockLayout
from mocoexp.operators.grids import apply_along
from mocoexp.stages.common.field_fit import FieldFit, require_mslr_fields


class UpsampleFieldsStage(FieldFit):
    """Fit finer fields to the cubic B-spline interpolant of the given ones.

    They start from the interpolated factors, so the fit has only the seams of blocks to mend.

    model: `movie` for its motion, or `inverse_motion`.
    spacing: voxels from one control point to the next.
    control_points: the fewest along the longest side, though never more than one a voxel.
    """

    @checked
    def __init__(
        self,
        optimiser: Callable[..., torch.optim.Optimizer],
        epochs: Count = 10,
        batches: Count = 25,
        model: Literal["movie", "inverse_motion"] = "movie",
        spacing: Annotated[float, Range(1)] = 3.0,
        control_points: Annotated[int, Range(2)] = 2,
    ) -> None:
        super().__init__(optimiser, epochs, batches)
        self.needs = self.gives = (model,)
        self.spacing, self.control_points = spacing, control_points

    def build(self, inputs: Mapping[str, Any]) -> None:
        given, matrix = inputs[self.needs[0]], self.data.geometry.matrix
        is_movie = self.needs == ("movie",)
        self.coarse = require_mslr_fields(given.motion if is_movie else given, "upsample")
        self.coarse.requires_grad_(False)
        fineness = min(1, max(1 / self.spacing, self.control_points / max(matrix)))
        pairs = zip(matrix, self.coarse.grid, strict=True)
        grid = tuple(max(old, round(n * fineness)) for n, old in pairs)
        self.interpolators = torch.nn.ParameterList(
            _cubic_weights(_positions_in(old, new), old)
            for old, new in zip(self.coarse.grid, grid, strict=True)
        ).requires_grad_(False)
        self.prepare_fit(self._interpolated(grid), math.prod(grid))
        if is_movie:
            given.motion = self.fields
        self.output = given if is_movie else self.fields

    def outputs(self) -> dict[str, Storable]:
        return {self.gives[0]: self.output}

    def batch_terms(self, times: Tensor) -> dict[str, Tensor]:
        steps = step_at(times, self.n_items, self.fields.steps_per_frame)
        error = self.fields.factors(steps) - self._resized(self.coarse.factors(steps))
        return {"fields": error.square().mean()}

    def _resized(self, values: Tensor) -> Tensor:
        for axis, weights in enumerate(self.interpolators, -len(self.interpolators)):
            values = apply_along(weights, values, axis)
        return values

    @torch.no_grad()
    def _interpolated(self, grid: Sequence[int]) -> MslrFields:
        """Each new block continues the old block that is nearest to it."""
        coarse, n_axes = self.coarse, len(grid)
        widths = [block_widths([width], (), coarse.grid, grid)[0] for width in coarse.widths]
        settings: dict[str, Any] = coarse.settings() | {"grid": grid, "widths": widths}
        fine = MslrFields(**settings)
        old, new = coarse.factors, fine.factors
        fine.pose.copy_(coarse.pose)
        new.courses.copy_(old.courses)
        new.modes.copy_(self._resized(old.modes))
        for scale, layouts in enumerate(zip(old.layouts, new.layouts, strict=True)):
            modes, courses = old.block_modes[scale], old.block_courses[scale]
            for axis in range(n_axes):
                nearest, weights = _match_blocks(*layouts, axis)
                places = axis - 2 * n_axes, axis - n_axes
                modes = modes.index_select(places[0], nearest).movedim(places, (-2, -1))
                modes = torch.einsum("...bi,bji->...bj", modes, weights).movedim((-2, -1), places)
                courses = courses.index_select(places[1], nearest)
            new.block_modes[scale].copy_(modes)
            new.block_courses[scale].copy_(courses)
        return fine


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
