"""Files that appear whole or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """A hidden sibling of `path` to write to, which takes its place when the block succeeds.

    The sibling keeps the suffixes of `path`, for writers that choose the format by them. It may
    be made a file or a folder. After a failure it is gone and `path` is as it was.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".partial-{secrets.token_hex(4)}-{path.name}")
    try:
        yield temporary
        if temporary.is_dir():
            _replace_folder(temporary, path)
        else:
            _flush(temporary)
            temporary.replace(path)
        with suppress(OSError):  # Windows and some network drives cannot flush a folder.
            _flush(path.parent, os.O_RDONLY)
    finally:
        if temporary.is_dir():
            shutil.rmtree(temporary, ignore_errors=True)
        else:
            temporary.unlink(missing_ok=True)


def _replace_folder(temporary: Path, path: Path) -> None:
    for file in temporary.rglob("*"):
        if file.is_file():
            _flush(file)
    # A rename cannot overwrite a folder, so the old one steps aside until the new one is in place.
    aside = temporary.with_name(f"{temporary.name}.old")
    if path.is_dir():
        path.replace(aside)
    try:
        temporary.replace(path)
    except BaseException:
        if aside.exists():
            aside.replace(path)
        raise
    shutil.rmtree(aside, ignore_errors=True)


def _flush(path: Path, mode: int = os.O_RDWR) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
