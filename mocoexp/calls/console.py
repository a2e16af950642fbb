"""What a call shows: one progress bar, and its warnings as Python's own."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from mocoexp.pipeline.run.process.logs import log_to_console, logger
from mocoexp.tracking.progress import BAR, watched_by


class Console:
    """warnings: the sentences that the runs have logged, each once."""

    def __init__(self, title: str, is_shown: bool) -> None:
        self.warnings: dict[str, None] = {}
        self.n_runs, self.n_done = 1, 0
        # A log keeps every redrawing of the bar, where a terminal or a notebook shows the last.
        is_live = sys.stderr.isatty() or "ipykernel" in sys.modules
        self.bar = tqdm(
            desc=title,
            total=1.0,
            bar_format=BAR,
            disable=not is_shown,
            mininterval=0.2 if is_live else 15,
            miniters=0,
            smoothing=0,
        )

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            self.warnings[record.getMessage()] = None
        return False

    def show(self, stage: str, share: float) -> None:
        """share: of the present run's fits."""
        done = min(1.0, (self.n_done + share) / self.n_runs)
        self.bar.set_postfix_str(stage, refresh=False)
        self.bar.update(max(0.0, done - self.bar.n))

    @contextmanager
    def in_charge(self) -> Iterator[None]:
        """Take the place of the command line's messages and bars."""
        before = list(logger.handlers), logger.level, logger.propagate
        handler = log_to_console()
        handler.addFilter(self)
        try:
            with watched_by(self.show):
                yield
            self.n_done = self.n_runs
            self.show("", 0)
        finally:
            self.bar.close()
            handler.removeFilter(self)
            logger.handlers, level, logger.propagate = before
            logger.setLevel(level)
