"""A stage that works its way up a pyramid of grids, one level after another."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from mocoexp.stages.base import Stage
from mocoexp.stages.joint.plateau import Plateau

log = logging.getLogger(__name__)


class PyramidStage(Stage):
    """Each level ends by `Plateau`, or after `epochs`. A subclass writes `enter` and `new_plateau`.

    Its `build` calls `start`. An epoch has `n_batches` steps at every level, and `training_step`
    gets a step's number. Tensors may change their shapes from one level to the next.
    """

    needs_time_order = True

    def __init__(self, epochs: int) -> None:
        super().__init__(epochs)
        self.epochs_per_level = epochs
        self.capped: list[str] = []
        self.doubts: list[str] = []

    def start(self, levels: Sequence[tuple[int, ...]], n_batches: int) -> None:
        """levels: the matrix of each."""
        self.levels, self.n_batches = list(levels), n_batches
        self.n_items = n_batches
        self.epochs = self.epochs_per_level * len(levels)
        self._go_to(0)

    def enter(self) -> None:
        """Carry the models over to `self.level`, and fetch its readouts."""
        raise NotImplementedError

    def new_plateau(self) -> Plateau:
        raise NotImplementedError

    @property
    def matrix(self) -> tuple[int, ...]:
        return self.levels[self.level]

    @property
    def is_last_level(self) -> bool:
        return self.level == len(self.levels) - 1

    def train_dataloader(self) -> Iterable[Tensor]:
        return torch.arange(self.n_batches)

    def own_part(self, items: Sequence[Tensor], batch: int) -> Sequence[Tensor]:
        """This process's items in one batch of an epoch."""
        first, last = (len(items) * edge // self.n_batches for edge in (batch, batch + 1))
        rank = self.global_rank if self.n_processes > 1 else 0
        return items[first + rank : last : self.n_processes]

    def next_level_if_over(self) -> None:
        """For the end of an epoch, once the plateau has its error."""
        if not self.plateau.is_over:
            return
        size = " × ".join(map(str, self.matrix))
        log.info("The level of %s voxels took %d epochs.", size, len(self.plateau.errors))
        if self.plateau.is_capped:
            self.capped.append(size)
        if self.is_last_level:
            self.trainer.should_stop = True
        else:
            self.data.release_all()
            self._go_to(self.level + 1)
            self.trainer.strategy.setup_optimizers(self.trainer)

    def warnings(self) -> list[str]:
        if not self.capped:
            return self.doubts
        return [
            *self.doubts,
            f"The fit had not converged when it reached its limit of {self.epochs_per_level} "
            f"epochs, on the grid of {' and of '.join(self.capped)} voxels. Raise effort.",
        ]

    def get_extra_state(self) -> dict[str, Any]:
        lists = {"capped": self.capped, "doubts": self.doubts}
        return {"level": self.level, "plateau": asdict(self.plateau), **lists}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.plateau = Plateau(**state["plateau"])
        self.capped, self.doubts = list(state["capped"]), list(state["doubts"])

    def load_state_dict(self, state: Mapping[str, Any], *arguments: Any, **options: Any) -> Any:  # type: ignore[override]
        if state["_extra_state"]["level"] != self.level:
            self._go_to(state["_extra_state"]["level"])
        for name, own in self.state_dict(keep_vars=True).items():
            if isinstance(own, Tensor) and own.shape != state[name].shape:
                own.data = own.new_empty(state[name].shape)
        return super().load_state_dict(state, *arguments, **options)

    def _go_to(self, level: int) -> None:
        self.level = level
        # The validation error at which the level before ended.
        self.residual = self.plateau.errors[-1] if level and self.plateau.errors else 0.0
        # Models are made on the CPU, as in `build`.
        device, data_device = self.device, self.data.device
        self.cpu().data.to("cpu")
        self.enter()
        self.to(device).data.to(data_device)
        self.plateau = self.new_plateau()
