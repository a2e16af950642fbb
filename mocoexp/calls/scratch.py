"""The temporary folder of this process, where its calls share their finished stages."""

from __future__ import annotations

import atexit
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import filelock

PREFIX = "mocoexp-calls-"
# The cache may take this share of the space that is free at the start, since it may lie in memory.
CACHE_SHARE = 0.25


@cache
def scratch() -> tuple[Path, float]:
    """The folder, which only this user can read and which goes at exit, and its limit in GB."""
    _remove_orphans()
    folder = Path(tempfile.mkdtemp(prefix=PREFIX))
    lock = filelock.FileLock(folder / "lock", thread_local=False)
    lock.acquire()
    (folder / "locked").touch()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    atexit.register(lock.release)
    return folder, max(0.001, round(CACHE_SHARE * shutil.disk_usage(folder).free / 1e9, 3))


def _remove_orphans() -> None:
    """A notebook's kernel is often killed, and what it leaves is a patient's data."""
    for folder in Path(tempfile.gettempdir()).glob(f"{PREFIX}*"):
        with suppress(OSError):
            if (folder / "locked").exists():
                with filelock.FileLock(folder / "lock", timeout=0):
                    shutil.rmtree(folder, ignore_errors=True)
