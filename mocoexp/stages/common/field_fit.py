"""What the stages that fit fields to other fields, and not to k-space, have in common."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR

from mocoexp.errors import InputError
from mocoexp.models.motion.mslr_fields import MslrFields
from mocoexp.prepare.sizes import Sizes, image_bytes
from mocoexp.stages.base import Stage
from mocoexp.stages.common.motion_settings import MAX_BATCH_VOXELS


class FieldFit(Stage):
    """Fits `self.fields`. A subclass calls `prepare_fit` from `build`, and writes `batch_terms`.

    Spatial factors step with each of an epoch's `batches`, and temporal factors once an epoch,
    when every time step has its gradient. Rates fall linearly over the fit.
    """

    def __init__(
        self, optimiser: Callable[..., torch.optim.Optimizer], epochs: int, batches: int
    ) -> None:
        super().__init__(epochs)
        self.make_optimiser = optimiser
        self.batches = batches

    def prepare_fit(self, fields: MslrFields, n_voxels: int) -> None:
        """n_voxels: the size of the largest grid that one time step needs."""
        self.fields = fields.requires_grad_()
        self.n_items, self.shares_items = fields.n_frames * fields.steps_per_frame, True
        if fields.n_frames == 1:
            # One frame has no motion, and the last stage drops these fields.
            self.n_items, self.epochs, self.shares_items = 1, 1, False
        self.batch_size = max(1, min(self.n_items // self.batches, MAX_BATCH_VOXELS // n_voxels))

    def batch_terms(self, times: Tensor) -> dict[str, Tensor]:
        """The loss terms at (B,) times, each a mean."""
        raise NotImplementedError

    def epoch_terms(self) -> dict[str, Tensor]:
        """The penalties on the temporal factors."""
        return {}

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        optimisers = []
        for groups in (self.fields.spatial_groups(), self.fields.temporal_groups()):
            parameters = [parameter for group in groups.values() for parameter in group]
            optimisers.append(self.make_optimiser([{"params": parameters}]))
        return optimisers

    def on_train_start(self) -> None:
        self.schedules = [
            resumed_schedule(optimiser, lambda epoch: 1 - epoch / self.epochs, self.current_epoch)
            for optimiser in self.trainer.optimizers
        ]

    def footprint(self, sizes: Sizes) -> float:
        return 4 * image_bytes(sizes.matrix)

    def training_step(self, batch: Tensor, index: int) -> None:
        terms = self.batch_terms(((batch + 0.5) / self.fields.steps_per_frame).to(self.device))
        torch.stack(list(terms.values())).sum().backward()
        self.record(**terms)
        self._step(self.trainer.optimizers[0])

    def end_epoch(self, means: dict[str, float]) -> None:
        if terms := self.epoch_terms():
            # The other terms' gradient has been summed over the batches.
            n_batches = math.ceil(self.n_items / max(self.batch_size, self.n_processes))
            (torch.stack(list(terms.values())).sum() * n_batches).backward()
        self._step(self.trainer.optimizers[1])
        for schedule in self.schedules:
            schedule.step()
        super().end_epoch(means | {name: float(term.detach()) for name, term in terms.items()})

    def _step(self, optimiser: torch.optim.Optimizer) -> None:
        (group,) = optimiser.param_groups
        self.sum_over_processes(p.grad for p in group["params"] if p.grad is not None)
        optimiser.step()
        optimiser.zero_grad()


def resumed_schedule(
    optimiser: torch.optim.Optimizer, share_of_rate: Callable[[int], float], n_done: int
) -> LambdaLR:
    """A schedule that has taken `n_done` steps. Checkpoints hold the optimiser, but no schedule."""
    for group in optimiser.param_groups:
        group["initial_lr"] = group.get("first_lr", optimiser.defaults["lr"])
    return LambdaLR(optimiser, share_of_rate, n_done - 1)


def require_mslr_fields(motion: Any, purpose: str) -> MslrFields:
    """The motion, if it is of the kind that these stages continue."""
    if not isinstance(motion, MslrFields):
        raise InputError(
            f"There are no multi-scale low-rank fields to {purpose}. "
            "Enable stage.forward_fields, or disable this stage."
        )
    return motion
