"""Speed from the settings of the whole process: its heap and its garbage collector.

A library must leave those to its caller, so nothing changes until `own_process` has been called.
"""

from __future__ import annotations

import atexit
import ctypes
import gc
import platform
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

# The parameters of glibc's mallopt, and where its own adaptive rule leaves them.
TRIM_THRESHOLD, MMAP_THRESHOLD, MMAP_MAX = -1, -3, -4
USUAL = {TRIM_THRESHOLD: 2**26, MMAP_THRESHOLD: 2**25, MMAP_MAX: 2**16}
REUSING = {TRIM_THRESHOLD: 2**31 - 1, MMAP_MAX: 0}
# Freed memory goes back once the process has outgrown its need by this fraction and these bytes.
SLACK_FRACTION, SLACK_BYTES = 0.05, 2**26
WATCH_S = 0.05

_is_ours = False


def own_process() -> None:
    """For the command line and the processes that it starts."""
    global _is_ours
    _is_ours = True
    atexit.register(_skip_last_collection)


@contextmanager
def collector_paused() -> Iterator[None]:
    """Importing torch and Lightning makes no garbage, and looking for some takes a second."""
    if not (_is_ours and gc.isenabled()):
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


@contextmanager
def memory_reused() -> Iterator[None]:
    """Glibc returns large arrays to the system, which must then clear each new one's pages."""
    if not _is_ours or platform.libc_ver()[0] != "glibc":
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
        if process.memory_info().rss > (1 + SLACK_FRACTION) * needed + SLACK_BYTES:
            library.malloc_trim(0)
            needed = max(needed, process.memory_info().rss)


def _skip_last_collection() -> None:
    """Python spends a second at its exit on collecting what torch has imported."""
    # CUDA builds of torch import Triton, which reports every uncollected object as a leak.
    if "triton" in sys.modules:
        gc.unfreeze()
    else:
        gc.freeze()
