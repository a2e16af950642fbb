"""Arrays with named axes, brought into the order (coils, readouts, samples)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mocoexp.data.readers.common.options import TIME_AXES
from mocoexp.data.readers.common.stored import Box, Stored

Names = tuple[str, ...]


def long_sizes(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


@dataclass(frozen=True)
class Arranged:
    """K-space on disk as `Readouts`, in its own precision.

    names: one for each axis of `stored` that is longer than 1.
    picks: the index that is read along `encodes` and `slices`.
    """

    stored: Stored
    names: Names
    picks: dict[str, int]

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.names, long_sizes(self.stored.shape), strict=True))

    @property
    def time_shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.get(name, 1) for name in TIME_AXES)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.sizes.get("coils", 1), math.prod(self.time_shape), self.sizes.get("samples", 1)

    def read(self, start: int, stop: int) -> np.ndarray:
        n_coils, n_readouts, n_samples = self.shape
        parts = []
        for box in _boxes(self.time_shape, start, min(stop, n_readouts)):
            spans = dict(zip(TIME_AXES, box, strict=True))
            spans |= {name: slice(index, index + 1) for name, index in self.picks.items()}
            names = iter(self.names)
            axes = [next(names) if size != 1 else "" for size in self.stored.shape]
            values = self.stored.read(tuple(spans.get(name, slice(None)) for name in axes))
            values = _ordered(values, axes, ("coils", *TIME_AXES, "samples"))
            parts.append(values.reshape(n_coils, -1, n_samples))
        if not parts:
            return np.zeros((n_coils, 0, n_samples), np.complex64)
        return parts[0] if len(parts) == 1 else np.concatenate(parts, 1)

    def like_kspace(self, values: np.ndarray, names: Names) -> np.ndarray:
        """(readouts, samples, components) from an array that may lack some of k-space's axes."""
        values = values[tuple(self.picks.get(name, slice(None)) for name in names)]
        kept = [name for name in names if name not in self.picks]
        values = _ordered(values, kept, (*TIME_AXES, "samples", "components"))
        full = (*self.time_shape, self.shape[2], values.shape[-1])
        values = values if values.shape == full else np.broadcast_to(values, full).copy()
        return np.ascontiguousarray(values).reshape(-1, *full[-2:])

    def index_along(self, name: str) -> np.ndarray:
        """(readouts,): each readout's place on one of the time axes."""
        return np.unravel_index(np.arange(self.shape[1]), self.time_shape)[TIME_AXES.index(name)]


def _ordered(values: np.ndarray, names: list[str], wanted: Names) -> np.ndarray:
    """A view with the axes `wanted`. Missing ones have size 1; unwanted ones must have."""
    values = values[tuple(slice(None) if name in wanted else 0 for name in names)]
    names = [name for name in names if name in wanted]
    values = values.transpose([names.index(name) for name in wanted if name in names])
    return values[tuple(slice(None) if name in names else None for name in wanted)]


def _boxes(shape: tuple[int, ...], start: int, stop: int) -> Iterator[Box]:
    """The few boxes that cover the flat indices start to stop, in order."""
    inner = math.prod(shape[1:])
    while start < stop:
        row, offset = divmod(start, inner)
        n_whole = 0 if offset else (stop - start) // inner
        if n_whole:
            yield (slice(row, row + n_whole), *[slice(None)] * (len(shape) - 1))
            start += n_whole * inner
        else:
            end = min(inner, offset + stop - start)
            yield from ((slice(row, row + 1), *box) for box in _boxes(shape[1:], offset, end))
            start += end - offset
