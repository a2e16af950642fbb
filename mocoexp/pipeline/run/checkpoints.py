"""Checkpoints that are whole or absent, and that cost a small share of the fit."""

from __future__ import annotations

import os
import time
import zipfile
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO

from mocoexp.data.atomic import atomic_path

# The wait for the next checkpoint is at least this many times what the last one took.
WAIT_PER_COST = 30


class AtomicCheckpoints(TorchCheckpointIO):
    """Streams to a temporary file. Lightning's own writer first copies all state in memory."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        # Mapped, so that resuming needs no second copy. Windows could not replace a mapped file.
        return torch.load(path, "cpu", weights_only=True, mmap=os.name == "posix")


class TimedCheckpoint(Checkpoint):
    """Saves at the end of an epoch once `every_s` have passed.

    As a `Checkpoint` it runs after the stage's own end of the epoch, and after other callbacks.
    `earlier_s` is the time that the fit had taken before it was resumed.
    """

    def __init__(self, path: Path, every_s: float) -> None:
        self.path = path
        self.every_s = every_s
        self.earlier_s = 0.0
        self._start = time.perf_counter()
        self._due = self._start + every_s

    def on_train_epoch_end(self, trainer: pl.Trainer, stage: pl.LightningModule) -> None:
        if trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs:
            return
        now = time.perf_counter()
        if trainer.strategy.broadcast(now >= self._due):
            trainer.save_checkpoint(self.path, weights_only=False)
            cost = time.perf_counter() - now
            self._due = now + cost + (self.every_s and max(self.every_s, WAIT_PER_COST * cost))

    def state_dict(self) -> dict[str, Any]:
        seconds = self.earlier_s + time.perf_counter() - self._start
        return {"seconds": seconds, "generator": torch.get_rng_state()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.earlier_s = state_dict["seconds"]
        torch.set_rng_state(state_dict["generator"])


def is_sound(path: Path) -> bool:
    """Whether a checkpoint's checksums hold. torch.load does not look at them."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return False
