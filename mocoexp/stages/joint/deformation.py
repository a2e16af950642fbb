"""The joint fit's motion: low-rank fields, and a rigid move of the whole body."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from mocoexp.constraints import NonNegative, Positive, checked
from mocoexp.models.motion.dimming import DimmingMovie, divergence, lung_share
from mocoexp.models.motion.fitted import FittedMotion
from mocoexp.models.regularisers.base import Regulariser
from mocoexp.models.regularisers.factors import FactorPenalty
from mocoexp.models.regularisers.smoothness import Sliding, TotalVariation
from mocoexp.operators.differences import smooth
from mocoexp.operators.warping.fields import jacobian_determinant
from mocoexp.stages.joint.parts import Group, Instant, Level, Part

# Adam's learning rates on the first level, in the units of `MslrFields`.
SPATIAL_RATE, TEMPORAL_RATE, POSE_RATE = 0.035, 0.2, 0.3
# It multiplies the last two where time steps are pooled in motion bins.
POOLED_RATE = 0.5
# It multiplies the weight of the fields' regulariser on the first level.
FIRST_STRENGTH = 0.5
# The gradient of the fields is smoothed over so many voxels of the level.
SMOOTHING_VOXELS = 1.75
# Jacobian determinants below the first are penalised, and none ends below the second.
LOW_DETERMINANT, MIN_DETERMINANT = 0.2, 0.05
# Scaling a field back by more than this fraction deserves a warning.
MUCH_DAMPING = 0.15
# It only shares a field's size evenly between its two factors.
BALANCE = FactorPenalty(1e-4)


class Deformation(Part):
    """fields: makes the `FittedMotion` from (earlier motion, geometry, steps per frame, generator).

    regulariser: on the fields, in control points. temporal: on their temporal basis.
    pose_weight: on the rigid move's steps, whose cost grows as their root: a body lies still, then
        jumps. folding_weight: on low Jacobian determinants; 0 lets the fields fold.
    lung_stiffness: multiplies the stiffness of `Sliding` in lungs that dim as they fill, so that
        one part may fill less than its neighbours. expansion_weight: of the total variation of the
        change of volume, which then keeps it from following the noise.
    learning_rate: multiplies the usual rates; 0 holds the motion.
    """

    stiffness: Tensor

    @checked
    def __init__(
        self,
        fields: Callable[..., FittedMotion],
        regulariser: Regulariser | None = None,
        temporal: Regulariser | None = None,
        pose_weight: NonNegative = 0.015,
        folding_weight: NonNegative = 10.0,
        lung_stiffness: Positive = 0.003,
        expansion_weight: NonNegative = 0.003,
        learning_rate: NonNegative = 1.0,
    ) -> None:
        super().__init__()
        self.make_fields, self.regulariser, self.temporal = fields, regulariser, temporal
        self.pose_penalty = TotalVariation(pose_weight, rounding=0.01, edge=0.2)
        self.expansion_penalty = TotalVariation(expansion_weight, rounding=0.003)
        self.folding_weight, self.lung_stiffness = folding_weight, lung_stiffness
        self.learning_rate, self.has_lungs = learning_rate, False
        self.register_buffer("stiffness", torch.ones(()))
        self.register_buffer("dimming", torch.zeros(()))

    def upsample(self, level: Level) -> None:
        self.level, earlier = level, level.earlier
        geometry, steps = level.view.geometry, level.steps_per_frame
        self.fields = self.make_fields(earlier.motion, geometry, steps, level.generator)
        self.stiffness = torch.ones(self.fields.grid)
        if isinstance(earlier, DimmingMovie):
            self.dimming = torch.tensor(earlier.strength)
            times = torch.linspace(0, earlier.n_frames, 5, device=earlier.device)
            image = earlier.images(times).detach().mean(0)
            lungs = earlier.strength * lung_share(image, self.fields.grid)
            self.stiffness = self.lung_stiffness**lungs

    def start_epoch(self) -> None:
        self.has_lungs = bool(self.dimming > 0)

    def groups(self) -> list[Group]:
        # Finer levels start nearer to the answer, so their time steps move less.
        scale = self.level.voxel * (POOLED_RATE if self.level.index > 1 else 1)
        rates, temporal = {"pose": POSE_RATE * scale}, TEMPORAL_RATE * scale
        return [
            Group(parameters, self.learning_rate * SPATIAL_RATE)
            for parameters in self.fields.spatial_groups().values()
        ] + [
            Group(parameters, self.learning_rate * rates.get(name, temporal), is_temporal=True)
            for name, parameters in self.fields.temporal_groups().items()
        ]

    def penalties(self, instant: Instant) -> dict[str, Tensor]:
        n_axes = len(self.fields.grid)
        points = instant.field.new_tensor(self.fields.grid).view(-1, *[1] * n_axes)
        typical = self.fields.typical_deformations(instant.time, instant.field) * points
        terms = self.fields.spatial_penalties({"field_factors": BALANCE})
        # Finer data need less help, and a stronger penalty flattens the heartbeat.
        scale = FIRST_STRENGTH * self.level.voxel ** (1 / 3)
        if isinstance(penalty := self.regulariser, Sliding):
            terms["field"] = (
                scale * penalty.weight * penalty.penalty(typical, n_axes, self.stiffness)
            )
        elif penalty is not None:
            terms["field"] = scale * penalty(typical, n_axes)
        if self.has_lungs:
            terms["expansion"] = self.dimming * self.expansion_penalty(divergence(typical), n_axes)
        if self.folding_weight:
            shortfall = (LOW_DETERMINANT - jacobian_determinant(instant.field)).relu()
            terms["folding"] = self.folding_weight * shortfall.square().mean()
        return terms

    def temporal_penalties(self) -> dict[str, Tensor]:
        regularisers = {"field_courses": BALANCE, "pose": self.pose_penalty}
        if self.temporal is not None:
            regularisers["temporal"] = self.temporal
        terms = self.fields.temporal_penalties(regularisers)
        # Shorter steps have smaller differences, and the pose has to grow from nothing.
        scales = {
            "temporal": self.level.steps_per_frame**2.7,
            "pose": 1 if self.level.index else 0.1,
        }
        return {name: term * scales.get(name, 1) for name, term in terms.items()}

    def precondition(self) -> None:
        grid = self.fields.grid
        length = SMOOTHING_VOXELS * max(grid) / max(self.level.view.matrix)
        for parameter in self.fields.spatial_groups().get("field_modes", ()):
            if parameter.grad is not None:
                parameter.grad = smooth(parameter.grad, len(grid), max(length, 1))

    @torch.no_grad()
    def finish(self) -> list[str]:
        """The penalty makes folds rare. This leaves none, by scaling those fields back."""
        steps_per_frame = self.level.steps_per_frame
        steps = torch.arange(
            self.level.view.n_frames * steps_per_frame, device=self.stiffness.device
        )
        lost = []
        for time in ((steps + 0.5) / steps_per_frame)[:, None] if self.folding_weight else ():
            kept = 1.0
            while kept > 0.01 and jacobian_determinant(self.fields(time)).min() <= MIN_DETERMINANT:
                self.fields.damp(time, 0.95)
                kept *= 0.95
            if kept < 1 - MUCH_DAMPING:
                lost.append(1 - kept)
        if not lost:
            return []
        return [
            f"The fields of {len(lost)} of {len(steps)} time steps folded, and were scaled back by "
            f"up to {max(lost):.0%}. Their motion is too small. Raise regulariser.field.weight."
        ]
