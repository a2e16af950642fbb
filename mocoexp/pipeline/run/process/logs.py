"""Where the package's messages go: the console, and a run's run.log."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tqdm import tqdm

logger = logging.getLogger("mocoexp")


class _Console(logging.Handler):
    """Prints above any progress bar, and leaves tracebacks to the log file."""

    prefix = ""
    # True when hydra/job_logging has set up handlers, which then take the console's place.
    defers = False

    def emit(self, record: logging.LogRecord) -> None:
        if self.defers:
            if self.level == logging.DEBUG or record.levelno >= logging.root.level:
                logging.root.handle(record)
            return
        warning = "Warning: " if record.levelno >= logging.WARNING else ""
        with suppress(OSError, ValueError):
            tqdm.write(f"{self.prefix}{warning}{record.getMessage()}", sys.stdout)
            sys.stdout.flush()


class _File(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported once, by the write that matters."""


def log_to_console(prefix: str | None = None) -> _Console:
    """Show the package's messages from now on, each after `prefix`."""
    console = next((item for item in logger.handlers if isinstance(item, _Console)), None)
    if console is None:
        console = _Console(logging.INFO)
        logger.addHandler(console)
        logger.setLevel(logging.DEBUG)
        logger.propagate = False
    if prefix is not None:
        console.prefix = prefix
    return console


@contextmanager
def log_as_hydra_says(hydra: Any) -> Iterator[None]:
    """Follow a config's `hydra.job_logging` and `hydra.verbose`, and undo Hydra's set-up after."""
    console, root = log_to_console(), logging.root
    loggers = [
        item for item in root.manager.loggerDict.values() if isinstance(item, logging.Logger)
    ]
    before = list(root.handlers), root.level, [item.disabled for item in loggers]
    console.defers = hydra.job_logging.get("root") is not None
    if hydra.verbose is True or "mocoexp" in str(hydra.verbose):
        console.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        console.defers, console.level = False, logging.INFO
        for handler in set(root.handlers) - set(before[0]):
            handler.close()
        root.handlers = before[0]
        for item, was_disabled in zip(loggers, before[2], strict=True):
            item.disabled = was_disabled
        root.setLevel(before[1])


@contextmanager
def log_to_file(path: Path) -> Iterator[None]:
    handler = _File(path, encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        with suppress(OSError):
            handler.close()
