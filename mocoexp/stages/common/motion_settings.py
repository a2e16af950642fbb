"""The motion stage's settings, in groups. conf/stage/joint.yaml describes each key."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypedDict, TypeVar

from mocoexp.constraints import (
    Count,
    Index,
    Length,
    NonNegative,
    Positive,
    Range,
    Resolution,
    Share,
)
from mocoexp.errors import InputError
from mocoexp.models.factors import BlockWidths

MAX_FINE_VOXELS = 2**24
MAX_BATCH_VOXELS = 2**22
COARSENING = 3
# Sharing is worth its loss of precision only if it leaves at most this share of the warps.
WORTH_SHARING = 0.5
# Spatial learning rates are stated for this many batches an epoch.
USUAL_BATCHES = 25

Group = TypeVar("Group")


@dataclass(frozen=True)
class Grids:
    """How fine the fitted k-space and the template are, and how the template is interpolated."""

    resolution: Resolution = 1.0
    max_size: Count | None = None
    template_resolution: Resolution = 1.0
    order: Literal[1, 3] = 1
    slice_fineness: Annotated[float, Range(1)] = 1.0
    coarsen_above: Count | None = None

    def resolution_for(self, matrix: Sequence[int]) -> float:
        # Grids finer than the output's buy accuracy only while memory is to spare.
        spare = (MAX_FINE_VOXELS / math.prod(matrix)) ** (1 / len(matrix))
        wanted = self.resolution
        if wanted > 1 and len(matrix) == 2:
            wanted *= self.slice_fineness
        if self.coarsen_above and len(matrix) == 3:
            wanted = min(wanted, max(wanted / COARSENING, self.coarsen_above / max(matrix)))
        return min(wanted, (self.max_size or math.inf) / max(matrix), max(spare, 1))


# For the estimates of the stages that follow moco_joint's last level, and take over its grid.
USUAL_LAST_GRIDS = Grids(resolution=1.25, slice_fineness=1.2)


@dataclass(frozen=True)
class TimeSteps:
    """How a frame is split into instants that each have a field, and when instants share one."""

    steps_per_frame: Count = 1
    step_readouts: Count = 16
    step_s: NonNegative = 0.0
    share_within: NonNegative = 0.0
    most_warps: Count = 100
    only_for_motion: bool = False
    large_above: Count | None = None
    large_effort: Positive = 1.0
    slice_effort: Positive = 1.0
    large_share_within: NonNegative = 0.0

    def tolerance(self, matrix: Sequence[int]) -> float:
        """In voxels; 0 shares no warp.

        A slice's warps are cheap, and what enters and leaves it needs its own time courses.
        """
        within = self.large_share_within if self._is_large(matrix) else self.share_within
        return within if len(matrix) == 3 else 0.0

    def epochs_on(self, matrix: Sequence[int], epochs: int) -> int:
        if len(matrix) == 2:
            return max(1, round(epochs * self.slice_effort))
        return math.ceil(epochs * self.large_effort - 1e-9) if self._is_large(matrix) else epochs

    def _is_large(self, matrix: Sequence[int]) -> bool:
        return len(matrix) == 3 and math.prod(matrix) > (self.large_above or math.inf)

    def per_frame(self, readouts_per_frame: int, frame_s: float | None) -> int:
        steps = min(self.steps_per_frame, readouts_per_frame // self.step_readouts)
        if self.step_s and frame_s:
            steps = min(steps, int(frame_s / self.step_s))
        return max(1, steps)


class Intensity(TypedDict, total=False):
    """The options of `start_template`."""

    rank: Index
    blocks: BlockWidths | None
    block_shares: Sequence[Positive]
    start_size: NonNegative
    least_size: NonNegative
    trial_voxels: Index


@dataclass(frozen=True)
class Parts:
    """What the model has beside a template and its motion."""

    blocks: BlockWidths | None = None
    blocks_of: Literal["fields", "intensity"] = "fields"
    intensity: Intensity | None = None
    shading: bool = False
    dimming: bool = False

    def template_options(self) -> dict[str, Any]:
        has_blocks = self.blocks is not None and self.blocks_of == "intensity"
        return dict(self.intensity or {}) | ({"blocks": self.blocks} if has_blocks else {})

    def motion_options(self) -> dict[str, Any]:
        has_blocks = self.blocks is not None and self.blocks_of == "fields"
        return {"blocks": self.blocks} if has_blocks else {}


@dataclass(frozen=True)
class Cost:
    """The form of the data term, and the weights of the penalties against it."""

    weight_power: NonNegative = 0.5
    squared: bool = False
    strengths: Mapping[str, NonNegative] | None = None
    noise_scaled: Sequence[str] = ()
    folding_weight: NonNegative = 0.0
    phase_weight: Positive = 1.0
    lung_stiffness: Positive = 1.0
    lung_weight_power: NonNegative | None = None


@dataclass(frozen=True)
class Descent:
    """How the optimiser steps."""

    batches: Count = USUAL_BATCHES
    update_template: bool = True
    smoothing: NonNegative = 0.0
    final_rate: Share = 0.05
    temporal_betas: (
        Annotated[Sequence[Annotated[float, Range(0, below=1)]], Length(2, 2)] | None
    ) = None

    def share_of_rate(self, n_steps: int, step: int) -> float:
        """It falls along a cosine."""
        decay = (1 + math.cos(math.pi * step / n_steps)) / 2
        return self.final_rate + (1 - self.final_rate) * decay


@dataclass(frozen=True)
class AllKeys(Descent, Cost, Parts, TimeSteps, Grids):
    """A config names each setting by itself, as `stage.images.resolution`."""


def settings_of(
    kind: type[Group], group: Group | Mapping[str, Any] | None, keys: Mapping[str, Any]
) -> Group:
    """A group of settings, in which those of `keys` that belong to it override its own."""
    own = {name: value for name, value in keys.items() if name in kind.__annotations__}
    if not isinstance(group, Mapping):
        return kind(**(vars(group) if group else {}) | own)
    for name in own.keys() & group.keys():
        if own[name] != group[name]:
            raise InputError(f"{name} is also set by itself, which overrides its group. Set it so.")
    return kind(**{**group, **own})
