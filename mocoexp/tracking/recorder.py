"""The callback that keeps a stage's loss curves and takes its snapshots."""

from __future__ import annotations

import json
import shutil
import time
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint

from mocoexp.stages.base import Stage
from mocoexp.tracking.journal import HISTORY, WAIT_PER_COST, Epochs, Journal


class Recorder(Checkpoint):
    """A `Checkpoint` only so that Lightning calls it after the stage has logged its epoch."""

    def __init__(self, name: str, journal: Journal, snapshot_s: float) -> None:
        self.name = name
        self.journal = journal
        self.snapshot_s = snapshot_s
        self.epochs: Epochs = []
        self._due = time.perf_counter() + snapshot_s

    def on_train_epoch_end(self, trainer: pl.Trainer, stage: Any) -> None:
        self.epochs.append({name: float(value) for name, value in trainer.callback_metrics.items()})
        # Else a value that is logged every few epochs would be repeated in between.
        trainer.callback_metrics.clear()
        self.journal.add_epoch(self.name, self.epochs)
        now = time.perf_counter()
        if now >= self._due and len(self.epochs) != trainer.max_epochs:
            self._snapshot(stage)
            self.journal.write_curves()
            cost = time.perf_counter() - now
            self._due = (
                now + cost + (self.snapshot_s and max(self.snapshot_s, WAIT_PER_COST * cost))
            )

    def close(self, stage: Stage, folder: Path) -> None:
        """Store the curves and the last snapshots in `folder`, for runs that reuse the stage."""
        for path in self._snapshot(stage):
            shutil.copyfile(path, folder / path.name)
        curves = {
            title: {label: values.tolist() for label, values in lines.items()}
            for title, lines in stage.curves().items()
        }
        (folder / HISTORY).write_text(json.dumps({"epochs": self.epochs, "curves": curves}))

    def state_dict(self) -> dict[str, Any]:
        return {"epochs": self.epochs}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.epochs = state_dict["epochs"]

    @torch.no_grad()
    def _snapshot(self, stage: Stage) -> list[Path]:
        movie = stage.preview() if self.journal.pictures else None
        if movie is None:
            return []
        self.journal.add_preview(movie, stage.data.geometry)
        return self.journal.add_snapshots(self.name, len(self.epochs), movie, stage.data.geometry)
