"""What the motion stage asks of the models that it fits."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

from torch import Tensor, nn

from mocoexp.models.movie import MotionModel
from mocoexp.models.regularisers.base import Regulariser

Groups = dict[str, list[nn.Parameter]]
Regularisers = Mapping[str, Regulariser]


class Fitted:
    """Parameters in named groups, each with its own learning rate, and penalties on them.

    Spatial parameters serve all times and step with every batch. Temporal parameters have one row
    a time step, and step once an epoch, when every row has its gradient. A penalty is named after
    its regulariser, and left out when `regularisers` lacks that name.

    group_names, penalty_names: all that the model may use. A class that lists them has a misspelt
        name in a config refused before any data are read.
    """

    group_names: ClassVar[tuple[str, ...]] = ()
    penalty_names: ClassVar[tuple[str, ...]] = ()

    def spatial_groups(self) -> Groups:
        return {}

    def temporal_groups(self) -> Groups:
        return {}

    def spatial_penalties(self, regularisers: Regularisers) -> dict[str, Tensor]:
        return {}

    def temporal_penalties(self, regularisers: Regularisers) -> dict[str, Tensor]:
        return {}


class FittedMotion(MotionModel, Fitted):
    """A motion model that the motion stage can fit to k-space."""

    def mean_at(self, times: Tensor) -> Tensor:
        """(B, n) times to (B, D, *grid): one field for each n instants that are much alike."""
        return self(times.flatten()).unflatten(0, times.shape).mean(1)

    def typical_deformations(self, time: Tensor, field: Tensor) -> Tensor:
        """(any, D, *grid): what the field penalty sees, given the field (1, D, *grid) at a time."""
        return field

    def damp(self, time: Tensor, factor: float) -> None:
        """Scale down the deformation at one time, (1,), to undo a fold."""
        raise NotImplementedError
