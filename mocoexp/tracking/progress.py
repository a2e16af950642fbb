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
    """In place of each stage's bar, tell `watcher` the stage and the share of all fits done."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


class Forecast:
    """The time that a run's fits will take, from the pace of the present stage.

    work: for each stage yet to be fitted, in order, a figure in proportion to its expected time.
    announce: given the expected seconds in all, whenever they are stated.
    """

    def __init__(self, work: dict[str, float], announce: Callable[[float], None]) -> None:
        self.work, self.announce = work, announce
        self.start = time.perf_counter()
        self.stated_s: float | None = None

    def share_done(self, name: str, share: float) -> float:
        """Of all the work, when this share of a stage is done."""
        work = list(self.work.values())
        return (sum(work[: list(self.work).index(name)]) + share * self.work[name]) / sum(work)

    def update(self, name: str, whole_s: float, remaining_s: float) -> None:
        """Take a stage's own expected time. The run's is stated first, and again if it moves."""
        names = list(self.work)
        later = names[names.index(name) + 1 :]
        left_s = remaining_s + whole_s * sum(self.work[n] for n in later) / self.work[name]
        total_s = time.perf_counter() - self.start + left_s
        if self.stated_s is None or abs(total_s - self.stated_s) > max(self.stated_s / 3, LINE_S):
            self.stated_s = total_s
            rough = f", by the pace of {name}; later stages may differ" if later else ""
            total, left = map(tqdm.format_interval, (total_s, left_s))
            log.info("Expected time of the fit: %s, of which %s remain%s", total, left, rough)
            self.announce(total_s)


class Progress(pl.Callback):
    def __init__(self, name: str, forecast: Forecast) -> None:
        self.name = name
        self.forecast = forecast
        self._bar: tqdm | None = None

    def on_train_start(self, trainer: pl.Trainer, stage: pl.LightningModule) -> None:
        if trainer.current_epoch:
            log.info("%s: resuming after epoch %d", self.name, trainer.current_epoch)
        self._n_batches = int(trainer.num_training_batches)
        self._n_steps = (trainer.max_epochs or 1) * self._n_batches
        self._first_step = trainer.current_epoch * self._n_batches
        self._start = time.perf_counter()
        self._due = self._start + FIRST_LINE_S
        if sys.stdout.isatty() and _watcher.get() is None:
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
        if watcher := _watcher.get():
            watcher(self.name, self.forecast.share_done(self.name, step / self._n_steps))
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
        # A short stage tells little of the others, unless it is the run's last chance to speak.
        is_last = step == self._n_steps and self.name == list(self.forecast.work)[-1]
        is_silent = is_last and self.forecast.stated_s is None
        if now < self._due and not is_silent:
            return
        step_s = (now - self._warm) / (step - self._first_step - 1)
        elapsed, remaining = now - self._start, step_s * (self._n_steps - step)
        self.forecast.update(self.name, step_s * self._n_steps, remaining)
        if now < self._due:
            return
        self._due = now + max(LINE_S, elapsed / 10)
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
