"""Copies out of memory-mapped files.

A map holds every page that it has touched, and the pages around those, in the process's memory. A
few scattered rows can thus cost a whole file. So each map here serves one stretch, and is dropped.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

STRETCH_BYTES = 2**26

Rows = np.ndarray | slice


def copy_mapped(open_map: Callable[[], np.ndarray], rows: Rows, *within: slice) -> np.ndarray:
    """`open_map()[rows, *within]` as a fresh array. The map's first axis must be its slowest."""
    stored = open_map()
    chosen = range(len(stored))[rows] if isinstance(rows, slice) else rows
    copy = np.empty((len(chosen), *stored[(slice(0), *within)].shape[1:]), stored.dtype)
    length = max(1, STRETCH_BYTES // max(stored.strides[0], 1))
    for count, (target, source) in enumerate(_stretches(chosen, length)):
        if count:
            stored = open_map()
        copy[target] = stored[(source, *within)]
    return copy


def _stretches(rows: np.ndarray | range, length: int) -> Iterator[tuple[Rows, Rows]]:
    """Places in the copy, and the rows that go there, which lie within `length` of each other."""
    if isinstance(rows, range):
        count = max(1, length // abs(rows.step))
        for first in range(0, len(rows), count):
            part = rows[first : first + count]
            stop = part.stop if part.stop >= 0 else None
            yield slice(first, first + count), slice(part.start, stop, part.step)
    else:
        stretches = rows // length
        for stretch in np.unique(stretches):
            yield (inside := stretches == stretch), rows[inside]
