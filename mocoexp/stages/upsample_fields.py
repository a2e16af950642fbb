"""Move multi-scale low-rank fields to a finer control grid, without leaving their factors."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal

import torch
from torch import Tensor

from mocoexp.constraints import Count, Range, checked
from mocoexp.models.factors import block_widths
from mocoexp.models.motion.mslr_fields import MslrFields
from mocoexp.models.states import step_at
from mocoexp.models.storage import Storable
from mocoexp.operators.block_resampling import cubic_resizing, resample_blocks
from mocoexp.operators.grids import apply_along
from mocoexp.stages.common.field_fit import FieldFit, require_mslr_fields


class UpsampleFieldsStage(FieldFit):
    """Fit finer fields to the cubic B-spline interpolant of the given ones.

    They start from the interpolated factors, so the fit has only the seams of blocks to mend.

    model: `movie` for its motion, or `inverse_motion`.
    spacing: voxels from one control point to the next.
    control_points: the fewest along the longest side, though never more than one a voxel.
    most_control_points: along that side, whatever the spacing then is.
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
        most_control_points: Annotated[int, Range(2)] | None = None,
    ) -> None:
        super().__init__(optimiser, epochs, batches)
        self.needs = self.gives = (model,)
        self.spacing, self.control_points = spacing, control_points
        self.most_control_points = most_control_points or math.inf

    def build(self, inputs: Mapping[str, Any]) -> None:
        given, matrix = inputs[self.needs[0]], self.data.geometry.matrix
        is_movie = self.needs == ("movie",)
        self.coarse = require_mslr_fields(given.motion if is_movie else given, "upsample")
        self.coarse.requires_grad_(False)
        n_points = min(max(matrix) / self.spacing, self.most_control_points)
        fineness = min(1, max(n_points, self.control_points) / max(matrix))
        pairs = zip(matrix, self.coarse.grid, strict=True)
        grid = tuple(max(old, round(n * fineness)) for n, old in pairs)
        self.interpolators = torch.nn.ParameterList(
            cubic_resizing(old, new) for old, new in zip(self.coarse.grid, grid, strict=True)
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
        coarse = self.coarse
        widths = [block_widths([width], (), coarse.grid, grid)[0] for width in coarse.widths]
        settings: dict[str, Any] = coarse.settings() | {"grid": grid, "widths": widths}
        fine = MslrFields(**settings)
        old, new = coarse.factors, fine.factors
        fine.pose.copy_(coarse.pose)
        new.courses.copy_(old.courses)
        new.modes.copy_(self._resized(old.modes))
        for scale, (before, after) in enumerate(zip(old.layouts, new.layouts, strict=True)):
            factors = old.block_modes[scale], old.block_courses[scale]
            courses = resample_blocks(*factors, before, after, new.block_modes[scale])
            new.block_courses[scale].copy_(courses)
        return fine
