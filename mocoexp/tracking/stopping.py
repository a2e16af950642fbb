"""Early stopping on the held-out readouts."""

from __future__ import annotations

import logging
import math
from copy import deepcopy
from typing import Annotated, Any, Literal

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint

from mocoexp.analysis.heldout import heldout_error
from mocoexp.constraints import Count, Range, checked
from mocoexp.errors import InputError

log = logging.getLogger(__name__)


class HeldoutStopping(Checkpoint):
    """Logs `heldout_error`, ends the stage when it stops falling, and restores its best epoch.

    every: epochs from one check to the next.
    patience: checks in a row without a gain that end the stage.
    min_gain: the least fall that counts, as a share of the error.
    readouts: `validation` watches half of the held-out readouts, and leaves the test half unseen.

    As a `Checkpoint` it runs after the stage's own end of the epoch.
    """

    @checked
    def __init__(
        self,
        every: Count = 2,
        patience: Count = 3,
        min_gain: Annotated[float, Range(0, below=1)] = 1e-3,
        readouts: Literal["all", "validation"] = "all",
    ) -> None:
        self.readouts = readouts
        self.every = every
        self.patience = patience
        self.min_gain = min_gain
        self.best: dict[str, Any] = {"error": math.inf, "epoch": 0, "state": None, "n_misses": 0}

    @torch.no_grad()
    def on_train_epoch_end(self, trainer: pl.Trainer, stage: Any) -> None:
        epoch = trainer.current_epoch + 1
        is_due = epoch % self.every == 0 or epoch == trainer.max_epochs
        # A stage that works from coarse to fine must reach its finest grid.
        if not (is_due and getattr(stage, "is_last_level", True)):
            return
        if (movie := stage.preview()) is None:
            raise InputError(
                f"{type(stage).__name__} has no movie to score. "
                "Leave it out of callbacks.early_stopping.stages."
            )
        error = trainer.strategy.broadcast(heldout_error(movie, stage.data, self.readouts))
        stage.log("heldout_error", error)
        best = self.best
        best["n_misses"] = (
            0 if error < best["error"] * (1 - self.min_gain) else best["n_misses"] + 1
        )
        if error < best["error"]:
            state = {
                name: value.to("cpu", copy=True) if torch.is_tensor(value) else deepcopy(value)
                for name, value in stage.state_dict().items()
            }
            best |= {"error": error, "epoch": epoch, "state": state}
        if best["n_misses"] >= self.patience:
            log.info("Stopping early after epoch %d: heldout_error no longer falls", epoch)
            trainer.should_stop = True

    def on_train_end(self, trainer: pl.Trainer, stage: pl.LightningModule) -> None:
        if self.best["state"] is not None and self.best["epoch"] != trainer.current_epoch:
            log.info("Keeping epoch %(epoch)d, whose heldout_error was %(error).4g", self.best)
            stage.load_state_dict(self.best["state"])

    def state_dict(self) -> dict[str, Any]:
        return self.best

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict
