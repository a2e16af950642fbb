"""Small arrays that are kept of each frame."""

from __future__ import annotations

from typing import Any

import numpy as np


class Rows:
    """Up to `capacity` arrays of one shape, in a single block of memory.

    In a list, each would settle in the gap that its frame's large arrays left, so that the next
    frame's no longer fit there: the process would grow by about an image a frame.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity, self._count = capacity, 0
        self._block = np.empty(0)

    def append(self, row: np.ndarray) -> None:
        if not self._count:
            self._block = np.empty((self._capacity, *row.shape), row.dtype)
        self._block[self._count] = row
        self._count += 1

    def __len__(self) -> int:
        return self._count

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._block[: self._count], dtype)
