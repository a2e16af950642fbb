"""Progress with the time remaining: a bar on a terminal, and plain lines in a log."""

from __future__ import annotations

import logging
import sys
import time
from typing import Any

import pytorch_lightning as pl
from tqdm import tqdm

FIRST_LINE_S = 3.0
LINE_S = 15.0
BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left{postfix}"

log = logging.getLogger(__name__)


class Progress(pl.Callback):
    def __init__(self, name: str) -> None:
        self.name = name
        self._bar: tqdm | None = None

    def on_train_start(self, trainer: pl.Trainer, stage: pl.LightningModule) -> None:
        if trainer.current_epoch:
            log.info("%s: resuming after epoch %d", self.name, trainer.current_epoch)
        self._n_batches = int(trainer.num_training_batches)
        self._n_steps = (trainer.max_epochs or 1) * self._n_batches
        self._first_step = trainer.current_epoch * self._n_batches
        self._start = time.perf_counter()
        self._due = self._start + FIRST_LINE_S
        if sys.stdout.isatty():
            self._bar = tqdm(
                desc=self.name,
                total=self._n_steps,
                initial=self._first_step,
                bar_format=BAR,
                leave=False,
                file=sys.stdout,
                smoothing=0.05,
            )

    def on_train_batch_end(
        self, trainer: pl.Trainer, stage: Any, outputs: Any, batch: Any, index: int
    ) -> None:
        step = trainer.current_epoch * self._n_batches + index + 1
        if self._bar is not None:
            self._bar.set_postfix_str(
                f"epoch {trainer.current_epoch + 1}/{trainer.max_epochs}", False
            )
            self._bar.update(step - self._bar.n)
        now = time.perf_counter()
        if step == self._first_step + 1:
            # The first step may compile kernels, so it says nothing about the others.
            self._warm = now
            return
        if now < self._due:
            return
        elapsed = now - self._start
        self._due = now + max(LINE_S, elapsed / 10)
        remaining = (now - self._warm) * (self._n_steps - step) / (step - self._first_step - 1)
        log.log(
            logging.INFO if self._bar is None else logging.DEBUG,
            "%s: epoch %d of %d, %d%%, %s so far, %s remaining",
            self.name,
            trainer.current_epoch + 1,
            trainer.max_epochs,
            100 * step // self._n_steps,
            tqdm.format_interval(elapsed),
            tqdm.format_interval(remaining),
        )

    def on_train_end(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()
