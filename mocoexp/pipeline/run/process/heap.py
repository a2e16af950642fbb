"""Letting one step's large arrays reuse the memory of the step before."""

from __future__ import annotations

import ctypes
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

# The parameters of glibc's mallopt, and where its own adaptive rule leaves them.
TRIM_THRESHOLD, MMAP_THRESHOLD, MMAP_MAX = -1, -3, -4
USUAL = {TRIM_THRESHOLD: 2**26, MMAP_THRESHOLD: 2**25, MMAP_MAX: 2**16}
REUSING = {TRIM_THRESHOLD: 2**31 - 1, MMAP_MAX: 0}
# Freed memory is handed back once the process has outgrown its need by this share and these bytes.
SLACK_SHARE, SLACK_BYTES = 0.05, 2**26
WATCH_S = 0.05


@contextmanager
def memory_reused() -> Iterator[None]:
    """Glibc returns large arrays to the system, which must then clear each new one's pages."""
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    library = ctypes.CDLL(None)
    for parameter, value in REUSING.items():
        library.mallopt(parameter, value)
    ended = threading.Event()
    watcher = threading.Thread(target=_close_gaps, args=(library, ended), daemon=True)
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        watcher.join()
        for parameter, value in USUAL.items():
            library.mallopt(parameter, value)
        library.malloc_trim(0)


def _close_gaps(library: ctypes.CDLL, ended: threading.Event) -> None:
    """A small array that outlives a large one can spoil its gap, and the heap then grows."""
    process, needed = psutil.Process(), 0
    while not ended.wait(WATCH_S):
        if process.memory_info().rss > (1 + SLACK_SHARE) * needed + SLACK_BYTES:
            library.malloc_trim(0)
            needed = max(needed, process.memory_info().rss)
