"""Where the package's messages go: the console, and a run's run.log."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tqdm import tqdm

logger = logging.getLogger("mocoexp")


class _Console(logging.Handler):
    """Prints above any progress bar, and leaves tracebacks to the log file."""

    prefix = ""

    def emit(self, record: logging.LogRecord) -> None:
        warning = "Warning: " if record.levelno >= logging.WARNING else ""
        with suppress(OSError, ValueError):
            tqdm.write(f"{self.prefix}{warning}{record.getMessage()}", sys.stdout)
            sys.stdout.flush()


class _File(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported once, by the write that matters."""


def log_to_console(prefix: str | None = None) -> None:
    """Show the package's messages from now on, each after `prefix`."""
    console = next((item for item in logger.handlers if isinstance(item, _Console)), None)
    if console is None:
        console = _Console(logging.INFO)
        logger.addHandler(console)
        logger.setLevel(logging.DEBUG)
        logger.propagate = False
    if prefix is not None:
        console.prefix = prefix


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
