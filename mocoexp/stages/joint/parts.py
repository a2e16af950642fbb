"""The parts of the joint fit's signal model. Each owns its parameters and its penalties.

    frame(t) = density(t) × bias field × warp(images(t), deformation(t))

Penalties are weighed against the root mean square of the residual, so they follow the noise.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mocoexp.constraints import NonNegative, checked
from mocoexp.models.movie import Movie
from mocoexp.models.states import StaticImage
from mocoexp.prepare.acquisition import Acquisition

BIAS_POINTS = 10


@dataclass(frozen=True)
class Level:
    """What a part knows of a level of the pyramid.

    view: the scan on the level's grid. voxel: their size, as a fraction of the first level's.
    noise_gain: the noise of an image, over that of the residual.
    earlier: the model so far, of the level or the stage before.
    """

    index: int
    view: Acquisition
    voxel: float
    steps_per_frame: int
    order: int
    noise_gain: float
    earlier: Movie
    generator: torch.Generator


class Group(NamedTuple):
    """Parameters with one learning rate.

    is_temporal: they have a row for each time step, and step once an epoch, when all rows have
    their gradient. The others step with every batch.
    """

    parameters: list[nn.Parameter]
    learning_rate: float
    is_temporal: bool = False


class Instant(NamedTuple):
    """One (1,) time of a batch, with its unwarped image and its field. It stands for the rest."""

    time: Tensor
    image: Tensor
    field: Tensor


class Part(nn.Module):
    """What the joint stage asks of each part."""

    def upsample(self, level: Level) -> None:
        """Make the parameters for a level, going on from `level.earlier`."""

    def start_epoch(self) -> None:
        """Read from the device what the steps will need, so that none waits for it."""

    def groups(self) -> list[Group]:
        return []

    def penalties(self, instant: Instant) -> dict[str, Tensor]:
        """Those of a batch."""
        return {}

    def temporal_penalties(self) -> dict[str, Tensor]:
        """Those of an epoch, on the temporal groups."""
        return {}

    def precondition(self) -> None:
        """Change the gradients before a step."""

    def project(self) -> None:
        """Put the parameters back into their range after a step."""

    def finish(self) -> list[str]:
        """Make the last changes once the fit ends, and return the warnings."""
        return []


class BiasField(Part):
    """A smooth gain that stays with the coils while the body moves through it."""

    @checked
    def __init__(self, enabled: bool = True, learning_rate: NonNegative = 0.002) -> None:
        super().__init__()
        self.enabled, self.learning_rate = enabled, learning_rate
        self.gain: StaticImage | None = None

    def upsample(self, level: Level) -> None:
        if self.enabled and self.gain is None:
            points = [BIAS_POINTS] * len(level.view.matrix)
            self.gain = StaticImage(torch.ones(points, dtype=torch.complex64))

    def groups(self) -> list[Group]:
        return [Group(list(self.parameters()), self.learning_rate)]


class Density(Part):
    """Airy tissue keeps its mass, so it dims as it expands, as far as the data show that it does.

    values: as `DimmingMovie.dimming`. They are fitted at the second level alone: a coarser image
    does not tell lung from vessel, and softer fields than that level's could imitate the dimming.
    """

    @checked
    def __init__(self, enabled: bool = True, learning_rate: NonNegative = 0.03) -> None:
        super().__init__()
        self.enabled, self.learning_rate = enabled, learning_rate
        self.values = nn.Parameter(torch.zeros(2))
        self.is_fitted = self.is_active = False

    def upsample(self, level: Level) -> None:
        self.is_fitted = self.enabled and level.index == 1
        self.start_epoch()

    def start_epoch(self) -> None:
        self.is_active = self.is_fitted or bool(self.values[0] > 0)

    def groups(self) -> list[Group]:
        return [Group([self.values], self.learning_rate * self.is_fitted)]

    def project(self) -> None:
        # Air adds no signal, and expansion takes away no more than its share.
        self.values.data[0].clamp_(0, 1)
