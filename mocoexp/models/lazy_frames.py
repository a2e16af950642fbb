"""A series that is indexed like an array, and draws only the frames that are asked for."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from typing import Any

import numpy as np


class LazyFrames:
    """A subclass gives `shape`, which starts with the frames, `dtype` and `_draw`."""

    dtype: np.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self._draw, range(len(self)))

    def __getitem__(self, key: Any) -> np.ndarray:
        frames, *within = (key or (...,)) if isinstance(key, tuple) else (key,)
        if frames is ... and all(map(_is_plain, within)):
            n_left = self.ndim - len(within)
            return self[(*[slice(None)] * n_left, *within)]
        if frames is None or frames is ... or np.ndim(frames) > 1:
            return self[:][key]
        if not isinstance(frames, slice) and np.ndim(frames) == 0:
            return self._draw(self._index(frames))[tuple(within)]
        chosen = np.arange(len(self))[frames if isinstance(frames, slice) else np.asarray(frames)]
        if not all(map(_is_plain, within)) or not (isinstance(frames, slice) or not within):
            # NumPy pairs arrays of indices across axes, so it needs these frames whole.
            first = slice(None) if isinstance(frames, slice) else np.arange(len(chosen))
            return self[chosen][(first, *within)]
        part = np.broadcast_to(0, self.shape[1:])[tuple(within)]
        values = np.empty((len(chosen), *part.shape), self.dtype)
        for place, frame in enumerate(chosen):
            values[place] = self._draw(int(frame))[tuple(within)]
        return values

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self[:].astype(dtype or self.dtype, copy=False)

    def __abs__(self) -> np.ndarray:
        return np.abs(self[:])

    def _draw(self, frame: int) -> np.ndarray:
        raise NotImplementedError

    def _index(self, frame: Any) -> int:
        index = operator.index(frame)
        if not -len(self) <= index < len(self):
            raise IndexError(f"There is no frame {index} among {len(self)}.")
        return index % len(self)


def _is_plain(index: Any) -> bool:
    return isinstance(index, slice | int | np.integer)
