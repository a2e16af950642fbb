"""Motion as multi-scale low-rank fields, with an optional rigid move of the whole body."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Any

import torch
from torch import Tensor, nn

from mocoexp.constraints import ArgumentsOf, Index, NonNegative, Positive, checked
from mocoexp.data.geometry import Geometry
from mocoexp.errors import InputError
from mocoexp.models.factors import BlockWidths, Factors, block_widths, resample_steps, rows_at
from mocoexp.models.motion.fitted import FittedMotion, Groups, Regularisers
from mocoexp.models.movie import MotionModel
from mocoexp.models.states import step_at
from mocoexp.operators.grids import positions
from mocoexp.operators.warping.fields import compose_fields

# Parameters are in hundredths of the longest side, which makes breathing about 1.
UNIT = 0.01
# A rotation is given by how far it moves a point this many units from the centre.
LEVER = 30.0


class MslrFields(FittedMotion, kind="mslr_fields"):
    """Fields that start at zero; call `factors.randomise` before fitting them.

    grid: control points. widths: block widths in control points, one scale each.
    rank: modes that span the whole grid. shared: a block's components share one time course.
    rigid: add a shift and a rotation for each time step.
    sides: the field of view's relative side lengths; by default those of the grid.
    carried: the deformation goes along with the rigid move, as the lungs do with the body.
    """

    group_names = ("field_modes", "field_courses", "pose")
    penalty_names = ("field_factors", "field_courses", "temporal", "pose")
    to_fields_of_view: Tensor
    points: Tensor

    def __init__(
        self,
        grid: Sequence[int],
        n_frames: int,
        widths: Sequence[int],
        rank: Index = 0,
        steps_per_frame: int = 1,
        shared: bool = False,
        rigid: bool = False,
        sides: Sequence[float] | None = None,
        carried: bool = False,
    ) -> None:
        super().__init__()
        self.grid, self.widths, self.sides = tuple(grid), tuple(widths), tuple(sides or grid)
        self.n_frames, self.steps_per_frame, self.rank = n_frames, steps_per_frame, rank
        self.shared, self.rigid, self.carried = shared, rigid, carried
        n_axes, n_steps = len(grid), n_frames * steps_per_frame
        self.factors = Factors(grid, n_axes, n_steps, rank, widths, shared)
        self.pose = nn.Parameter(torch.zeros(n_steps, n_axes * (n_axes + 1) // 2 if rigid else 0))
        scale = (UNIT * max(self.sides) / torch.tensor(self.sides)).reshape(-1, *[1] * n_axes)
        self.register_buffer("to_fields_of_view", scale.float(), persistent=False)
        points = torch.cat([positions(grid) / scale, torch.ones(1, *grid)]).flatten(1)
        self.register_buffer("points", points.float(), persistent=False)

    def settings(self) -> dict[str, Any]:
        sizes = ("grid", "n_frames", "widths", "rank", "steps_per_frame", "sides")
        return {name: getattr(self, name) for name in (*sizes, "shared", "rigid", "carried")}

    def forward(self, times: Tensor) -> Tensor:
        steps = step_at(times, len(self.pose), self.steps_per_frame)
        fields = self.factors(steps) * self.to_fields_of_view
        if not self.rigid:
            return fields
        moves = _rigid_matrices(rows_at(self.pose, steps), len(self.grid)) @ self.points
        moves = moves.view_as(fields) * self.to_fields_of_view
        return compose_fields(fields, moves) if self.carried else fields + moves

    def mean_at(self, times: Tensor) -> Tensor:
        """From the mean time courses, so that it costs no more than one field."""
        return self(times)

    def typical_deformations(self, time: Tensor, field: Tensor) -> Tensor:
        if not (self.rigid or self.rank):
            return field
        step = step_at(time, len(self.pose), self.steps_per_frame)
        return self.factors.typical(step) * self.to_fields_of_view

    def spatial_groups(self) -> Groups:
        return {"field_modes": self.factors.spatial()}

    def temporal_groups(self) -> Groups:
        return {"field_courses": self.factors.temporal(), "pose": [self.pose] * self.rigid}

    def spatial_penalties(self, regularisers: Regularisers) -> dict[str, Tensor]:
        if "field_factors" not in regularisers:
            return {}
        return {"field_factors": self.factors.spatial_penalty(regularisers["field_factors"])}

    def temporal_penalties(self, regularisers: Regularisers) -> dict[str, Tensor]:
        terms = {
            name: self.factors.temporal_penalty(regularisers[name])
            for name in ("temporal", "field_courses")
            if name in regularisers
        }
        if self.rigid and "pose" in regularisers:
            terms["pose"] = regularisers["pose"](self.pose.T[None], 1)
        return terms

    @torch.no_grad()
    def damp(self, time: Tensor, factor: float) -> None:
        for courses in self.factors.temporal():
            courses[step_at(time, len(courses), self.steps_per_frame)] *= factor

    def signals(self) -> dict[str, Tensor]:
        courses = {f"mode {i + 1}": course for i, course in enumerate(self.factors.courses.T)}
        for i, course in enumerate(self.pose.T):
            n_axes = len(self.grid)
            courses[f"shift {i}" if i < n_axes else f"turn {i - n_axes}"] = course
        return {name: course.detach() for name, course in courses.items()}


@checked
def start_mslr_fields(
    earlier: MotionModel | None,
    geometry: Geometry,
    steps_per_frame: int,
    generator: torch.Generator,
    control_points: Index = 32,
    blocks: BlockWidths | None = None,
    block_shares: Sequence[Positive] = (0.25, 0.5, 1.0),
    start_size: NonNegative = 0.1,
    **options: Annotated[Any, ArgumentsOf(MslrFields)],
) -> MslrFields:
    """Fields for the motion stage. They continue every scale that `earlier` has in common.

    control_points: along the longest side; never more than one a voxel. 0 keeps the grid and
        block widths of `earlier`.
    blocks: widths in voxels of the output matrix; None takes `block_shares` of its longest side.
    start_size: root mean square of the random spatial factors.
    options: for `MslrFields`.
    """
    if earlier is not None and not isinstance(earlier, MslrFields):
        raise InputError(f"MSLR fields cannot continue motion of the kind {earlier.kind!r}.")
    if control_points == 0 and earlier is not None:
        grid, widths = earlier.grid, earlier.widths
    else:
        fineness = min(1, (control_points or 32) / max(geometry.matrix))
        grid = tuple(max(2, round(n * fineness)) for n in geometry.matrix)
        widths = block_widths(blocks, block_shares, geometry.matrix, grid)
    voxel = geometry.voxel_mm or [1.0] * len(grid)
    sides = [float(n * size) for n, size in zip(geometry.matrix, voxel, strict=True)]
    fields = MslrFields(
        grid, geometry.n_frames, widths, steps_per_frame=steps_per_frame, sides=sides, **options
    )
    fields.factors.randomise(start_size, generator)
    if earlier is not None:
        if earlier.grid != grid:
            raise InputError(
                f"A stage asks for the control grid {grid}, but the fields that it continues have "
                f"{earlier.grid}. Give both stages the same control_points."
            )
        fields.factors.continue_from(earlier.factors)
        if fields.rigid and earlier.rigid:
            fields.pose.data = resample_steps(earlier.pose.data, len(fields.pose)).contiguous()
    return fields


def _rigid_matrices(pose: Tensor, n_axes: int) -> Tensor:
    """(B, shifts then rotations) to (B, D, D + 1) matrices that move a point (x, 1)."""
    rows, columns = torch.triu_indices(n_axes, n_axes, 1, device=pose.device)
    upper = pose.new_zeros(len(pose), n_axes, n_axes)
    upper[:, rows, columns] = pose[:, n_axes:] / LEVER
    spin = upper - upper.mT
    # The exponential's series, less the identity; good to 1e-4 up to 12 degrees.
    square = spin @ spin
    return torch.cat([spin + square / 2 + square @ spin / 6, pose[:, :n_axes, None]], 2)
