"""How the kernels are compiled: once per install, and without checks in their loops."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
_CALLED_BY_KERNELS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

inlined: Decorator = numba.njit(error_model="numpy", forceinline=True, **_CALLED_BY_KERNELS)
# Inlined without numba's runtime, so that arrays pass between them with no reference counting.
BARE: Any = {"forceinline": True, "_nrt": False}
bare: Decorator = numba.njit(error_model="numpy", **BARE | {"no_cpython_wrapper": True})
inner: Decorator = numba.njit(error_model="numpy", cache=True, **_CALLED_BY_KERNELS)
serial: Decorator = numba.njit(error_model="numpy", cache=True, nogil=True)
threaded: Decorator = numba.njit(error_model="numpy", cache=True, nogil=True, parallel=True)


@inner
def scratch(n_floats: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    values = np.zeros(n_floats + 16, np.float32)
    return values[(16 - np.int64(values.ctypes.data) // 4 % 16) % 16 :]


@inlined
def share(n_tasks: int, worker: int, n_workers: int) -> tuple[int, int]:
    """The start and end of one worker's tasks."""
    return n_tasks * worker // n_workers, n_tasks * (worker + 1) // n_workers
