"""Arrays on disk with one row a readout, written and read a few rows at a time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from mocoexp.data.mapping import copy_mapped

CHUNK_BYTES = 2**26


def chunks(n_rows: int, row_bytes: int, chunk_bytes: int | None = None) -> Iterator[slice]:
    """Consecutive slices of rows, each of about `chunk_bytes`."""
    step = max(1, (chunk_bytes or CHUNK_BYTES) // max(row_bytes, 1))
    for start in range(0, n_rows, step):
        yield slice(start, min(start + step, n_rows))


def write_rows(path: Path, shape: Sequence[int], dtype: type, parts: Iterable[np.ndarray]) -> None:
    """Write a .npy file of the given shape from its consecutive runs of rows."""
    header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": tuple(map(int, shape))}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for part in parts:
            file.write(np.ascontiguousarray(part, dtype).data)


def read_rows(path: Path, rows: np.ndarray | slice, *within: slice) -> np.ndarray:
    """A copy of some rows of a .npy file, cut further by `within`."""
    return copy_mapped(lambda: np.load(path, mmap_mode="r"), rows, *within)


def overwrite_rows(path: Path, first: int, rows: np.ndarray) -> None:
    """Replace consecutive rows of a .npy file that `write_rows` wrote."""
    stored = np.load(path, mmap_mode="r")
    with path.open("r+b") as file:
        file.seek(stored.offset + first * stored.strides[0])
        file.write(np.ascontiguousarray(rows, stored.dtype).data)
