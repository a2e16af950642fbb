"""The time and memory that a run used."""

from __future__ import annotations

import sys
import threading
import time

import psutil

SAMPLE_S = 0.1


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
