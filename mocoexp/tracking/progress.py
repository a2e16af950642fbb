"""Progress with the time remaining: a bar on a terminal, and plain lines in a log."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import pytorch_lightning as pl
from tqdm import tqdm

FIRST_LINE_S = 3.0
LINE_S = 15.0
BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left{postfix}"

log = logging.getLogger(__name__)


Watcher = Callable[[str, float], None]
_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    """In place of each stage's bar, tell `watcher` the stage and the fraction of fits done."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


class Forecast:
    """The time that a run's fits will take up to the end of the present one.

    names: the stages that are to be fitted, in order.
    announce: given the expected seconds, whenever they are stated.
    """

    def __init__(self, names: list[str], announce: Callable[[float], None]) -> None:
        self.names, self.announce = names, announce
        self.start = time.perf_counter()
        self.stated_s: float | None = None

    def after(self, name: str) -> list[str]:
        return self.names[self.names.index(name) + 1 :] if name in self.names else []

    def fraction_done(self, name: str, fraction: float) -> float:
        """Of all the stages, when this fraction of one is done."""
        return max(0.0, 1 - (len(self.after(name)) + 1 - fraction) / max(1, len(self.names)))

    def update(self, name: str, remaining_s: float) -> None:
        """Take what a stage has left. The whole is stated at first, and again if it moves."""
        total_s = time.perf_counter() - self.start + remaining_s
        if self.stated_s is None or abs(total_s - self.stated_s) > max(self.stated_s / 3, LINE_S):
            self.stated_s = total_s
            later = f", and then {', '.join(self.after(name))}" if self.after(name) else ""
            total, left = map(tqdm.format_interval, (total_s, remaining_s))
            log.info("Expected time: up to %s, of which %s remain%s", total, left, later)
            self.announce(total_s)


class Progress(pl.Callback):
    """It counts in epochs, whose batches may differ. A stage may stop before its last."""

    def __init__(self, name: str, forecast: Forecast) -> None:
        self.name = name
        self.forecast = forecast
        self._bar: tqdm | None = None

    def on_train_start(self, trainer: pl.Trainer, stage: pl.LightningModule) -> None:
        if trainer.current_epoch:
            log.info("%s: resuming after epoch %d", self.name, trainer.current_epoch)
        self._n_epochs = trainer.max_epochs or 1
        self._start = time.perf_counter()
        self._due = self._start + FIRST_LINE_S
        self._warm: tuple[float, float] | None = None
        if sys.stdout.isatty() and _watcher.get() is None:
            self._bar = tqdm(
                desc=self.name,
                total=1,
                initial=trainer.current_epoch / self._n_epochs,
                bar_format=BAR,
                leave=False,
                file=sys.stdout,
                smoothing=0.05,
            )

    def on_train_batch_end(
        self, trainer: pl.Trainer, stage: Any, outputs: Any, batch: Any, index: int
    ) -> None:
        within = min(1, (index + 1) / trainer.num_training_batches)
        done, now = (trainer.current_epoch + within) / self._n_epochs, time.perf_counter()
        if watcher := _watcher.get():
            watcher(self.name, self.forecast.fraction_done(self.name, done))
        if self._bar is not None:
            self._bar.set_postfix_str(f"epoch {trainer.current_epoch + 1}/{self._n_epochs}", False)
            self._bar.update(done - self._bar.n)
        if self._warm is None or done <= self._warm[1]:
            # The first step may compile kernels, so it says nothing about the others.
            self._warm = now, done
            return
        is_last_chance = done == 1 and not self.forecast.after(self.name)
        if now < self._due and not (is_last_chance and self.forecast.stated_s is None):
            return
        remaining = (1 - done) * (now - self._warm[0]) / (done - self._warm[1])
        self.forecast.update(self.name, remaining)
        if now < self._due:
            return
        self._due = now + max(LINE_S, (now - self._start) / 10)
        log.log(
            logging.INFO if self._bar is None else logging.DEBUG,
            "%s: epoch %d of %d, %d%%, %s so far, %s remaining",
            *(self.name, trainer.current_epoch + 1, self._n_epochs, 100 * done),
            *map(tqdm.format_interval, (now - self._start, remaining)),
        )

    def on_train_end(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()
