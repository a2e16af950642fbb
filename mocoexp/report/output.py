"""Where a table or a figure may be written, and the warnings that go with it."""

from __future__ import annotations

import logging
import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mocoexp.data.atomic import atomic_path
from mocoexp.errors import InputError
from mocoexp.report.comparison import Comparison
from mocoexp.report.listing import printable
from mocoexp.report.runs import Run, warnings_of

RUNS_OWN_FILES = ("curves.csv", "curves.png", "movie.gif")

log = logging.getLogger(__name__)


def check_target(path: str | os.PathLike[str], option: str, suffixes: Collection[str]) -> Path:
    path = Path(path).expanduser()
    if path.is_dir() or path.suffix.lower() not in suffixes:
        kinds = " or ".join(suffixes)
        raise InputError(f"{option} needs the name of a {kinds} file, and {path} is none.")
    if path.name in RUNS_OWN_FILES and path.with_name("run.json").exists():
        raise InputError(f"{path} belongs to a run. Give {option} another name.")
    return path


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """As `atomic_path`, with a plain error for a place that cannot be written."""
    try:
        with atomic_path(path) as temporary:
            yield temporary
    except (PermissionError, FileExistsError, NotADirectoryError) as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None


def check_finished(comparison: Comparison) -> None:
    if not comparison.finished:
        raise InputError("No run has finished. `mocoexp report` says why.")
    if names := ", ".join(run.name for run in comparison.others):
        log.warning("These runs did not finish, and are left out: %s.", printable(names))


def warn_of(runs: Iterable[Run]) -> None:
    """A paper must not show a doubtful run without its author knowing."""
    for sentence, names in warnings_of(runs).items():
        log.warning("%s", printable(f"Run{'s' * (len(names) > 1)} {', '.join(names)}: {sentence}"))
