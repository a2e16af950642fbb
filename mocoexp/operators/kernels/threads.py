"""One thread count for torch and the numba kernels."""

import numba
import torch


def follow_torch_threads() -> int:
    """Give the next parallel kernel as many threads as torch has, and return their number."""
    wanted = torch.get_num_threads()
    n_threads = min(wanted, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    if numba.get_num_threads() != n_threads:
        numba.set_num_threads(n_threads)
    # Starting numba's pool resets the count in an OpenMP runtime that it shares with torch.
    if torch.get_num_threads() != wanted:
        torch.set_num_threads(wanted)
    return int(n_threads)
