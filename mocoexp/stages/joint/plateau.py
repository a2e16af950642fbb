"""The one rule by which a level of the fit ends."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

WINDOW = 2


@dataclass
class Plateau:
    """Hold until the validation error levels off, then cool down for a time in proportion.

    So a level needs no count of epochs in advance. It has levelled off when, at the pace of the
    last `WINDOW` epochs, `max_epochs` more would lower the error by less than `tolerance`.

    cooling: the epochs of the cool-down, for each epoch held.
    errors: one for each epoch so far. n_held: the epochs before the cool-down, once it has begun.
    is_capped: the cool-down began only because `max_epochs` was near.
    """

    max_epochs: int
    cooling: float
    tolerance: float
    errors: list[float] = field(default_factory=list)
    n_held: int | None = None
    is_capped: bool = False

    def add(self, error: float) -> None:
        """Take an epoch's error."""
        self.errors.append(error)
        if self.n_held is None:
            is_level = self._pace() * self.max_epochs < self.tolerance
            if is_level or self._length(len(self.errors) + 1) > self.max_epochs:
                self.n_held, self.is_capped = len(self.errors), not is_level

    @property
    def is_cooling(self) -> bool:
        return self.n_held is not None

    @property
    def is_over(self) -> bool:
        return self.n_held is not None and len(self.errors) >= self._length(self.n_held)

    def rate(self, epoch_done: float) -> float:
        """The fraction of the first learning rate, this far (0 to 1) into the present epoch."""
        if self.n_held is None:
            return 1.0
        cooled = len(self.errors) + epoch_done - self.n_held
        return max(1 - cooled / max(self._length(self.n_held) - self.n_held, 1), 0)

    def _length(self, n_held: int) -> int:
        wanted = n_held + math.ceil(self.cooling * n_held)
        return wanted if self.n_held is None else min(wanted, self.max_epochs)

    def _pace(self) -> float:
        """The relative fall of the least error so far, in an epoch."""
        if len(self.errors) <= WINDOW:
            return math.inf
        before, now = min(self.errors[:-WINDOW]), min(self.errors)
        return (before - now) / (WINDOW * max(now, 1e-30))
