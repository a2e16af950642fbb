"""The threads that a run may use."""

from __future__ import annotations

import os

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
