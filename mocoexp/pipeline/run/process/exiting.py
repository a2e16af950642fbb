"""Python spends a second at its exit on collecting what torch has imported."""

import atexit
import gc
import sys


def hasten_exit() -> None:
    atexit.register(_skip_last_collection)


def _skip_last_collection() -> None:
    # CUDA builds of torch import Triton, which reports every uncollected object as a leak.
    if "triton" in sys.modules:
        gc.unfreeze()
    else:
        gc.freeze()
