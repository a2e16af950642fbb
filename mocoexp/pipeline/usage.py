"""The threads that a run may use, and the time and memory that it did."""

from __future__ import annotations

import os
import sys
import threading
import time

import psutil

SAMPLE_S = 0.1
THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def n_threads() -> int:
    """OMP_NUM_THREADS if it is set, else the cores that this process may use."""
    given = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
    if given.isdigit() and int(given) > 0:
        return int(given)
    from joblib import cpu_count

    return cpu_count(only_physical_cores=True)


def thread_environment(count: int) -> dict[str, str]:
    """The variables that hold a new process to `count` threads."""
    return dict.fromkeys((*THREAD_VARIABLES, "NUMBA_NUM_THREADS"), str(count))


class Usage:
    """Wall time and peak resident memory from now on, also in a process that has run others."""

    def __init__(self) -> None:
        self._start = time.perf_counter()
        self._earlier_peak = _process_peak()
        self._sampled_peak = psutil.Process().memory_info().rss
        self._stopped = threading.Event()
        threading.Thread(target=self._sample, daemon=True).start()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._start

    @property
    def peak_memory_gb(self) -> float:
        # The kernel's figure misses nothing, but is this run's only if it rose during it.
        peak = _process_peak()
        return max(self._sampled_peak, peak if peak > self._earlier_peak else 0) / 1e9

    def close(self) -> None:
        self._stopped.set()

    def _sample(self) -> None:
        process = psutil.Process()
        while not self._stopped.wait(SAMPLE_S):
            self._sampled_peak = max(self._sampled_peak, process.memory_info().rss)


def _process_peak() -> int:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
