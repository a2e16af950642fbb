"""New HDF5 files that a full disk cannot turn into a crash."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py


@contextmanager
def create_hdf5(path: Path) -> Iterator[h5py.File]:
    """As `h5py.File(path, "w")`, but a full disk raises OSError.

    HDF5 holds small writes back until a dataset is closed, and a failure there ends in a
    segmentation fault. Through a Python file, and with no chunk cache, it writes at once.
    """
    with path.open("w+b") as stream, h5py.File(stream, "w", rdcc_nbytes=0) as file:
        yield file
