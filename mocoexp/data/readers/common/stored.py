"""Arrays that stay on disk until a part of them is asked for."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Literal

import h5py
import numpy as np

from mocoexp.data.mapping import copy_mapped
from mocoexp.data.readers.common import limits

Box = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Stored:
    """A named array of numbers. Its shape is the one its writer saw: MATLAB's for a .mat file."""

    name: str
    files: tuple[Path, ...]
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def n_bytes(self) -> int:
        return self.size * self.dtype.itemsize

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c" or self.dtype.names is not None

    def __str__(self) -> str:
        return f"{self.name} {self.shape}"

    def read(self, box: Box) -> np.ndarray:
        """A fresh array in native byte order; `box` has a slice for each axis."""
        with limits.refusing_damage(self.files[0]):
            return as_numbers(self._read(box))

    def load(self) -> np.ndarray:
        limits.check_size(str(self), self.n_bytes)
        return self.read((slice(None),) * len(self.shape))

    def _read(self, box: Box) -> np.ndarray:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Held(Stored):
    """An array that is already in memory."""

    array: np.ndarray

    @classmethod
    def of(cls, name: str, path: Path, array: np.ndarray) -> Held:
        return cls(name, (path,), array.shape, array.dtype, array)

    def _read(self, box: Box) -> np.ndarray:
        return np.array(self.array[box])


@dataclass(frozen=True, eq=False)
class Mapped(Stored):
    """Bare bytes in a file. No page of it stays in memory after a read."""

    source: Path | IO[bytes]
    offset: int = 0
    order: Literal["C", "F"] = "C"

    def mapping(self) -> np.ndarray:
        return np.memmap(self.source, self.dtype, "r", self.offset, self.shape, self.order)

    def _read(self, box: Box) -> np.ndarray:
        if not box:
            return np.array(self.mapping())
        if self.order == "F":
            return copy_mapped(lambda: self.mapping().T, *box[::-1]).T
        return copy_mapped(self.mapping, *box)


@dataclass(frozen=True, eq=False)
class InHdf5(Stored):
    """An HDF5 dataset. MATLAB stores its arrays with their axes reversed."""

    location: str
    held_bytes: int
    is_reversed: bool = False

    @classmethod
    def of(cls, dataset: h5py.Dataset, path: Path, is_reversed: bool = False) -> InHdf5:
        shape = dataset.shape[::-1] if is_reversed else dataset.shape
        held_bytes = min(dataset.id.get_storage_size(), path.stat().st_size)
        if dataset.id.get_create_plist().get_nfilters():
            held_bytes *= limits.MAX_COMPRESSION
        if dataset.is_virtual or dataset.external:
            held_bytes = limits.MAX_KSPACE_BYTES
        name = dataset.name.lstrip("/")
        return cls(name, (path,), shape, dataset.dtype, dataset.name, held_bytes, is_reversed)

    def _read(self, box: Box) -> np.ndarray:
        limits.check_held(f"{self} in {self.files[0]}", self.n_bytes, self.held_bytes)
        with open_hdf5(self.files[0]) as file:
            values = np.asarray(file[self.location][box[::-1] if self.is_reversed else box])
        return values.T if self.is_reversed else values


@dataclass(frozen=True, eq=False)
class Paired(Stored):
    """Complex numbers kept as an axis of (real, imaginary)."""

    pairs: Stored
    axis: int

    @classmethod
    def of(cls, pairs: Stored, axis: int) -> Paired:
        dtype = np.result_type(pairs.dtype, np.complex64)
        shape = pairs.shape[:axis] + pairs.shape[axis + 1 :]
        return cls(pairs.name, pairs.files, shape, dtype, pairs, axis)

    def _read(self, box: Box) -> np.ndarray:
        values = self.pairs.read((*box[: self.axis], slice(None), *box[self.axis :]))
        return _as_complex(*np.moveaxis(values, self.axis, 0))


@dataclass(frozen=True, eq=False)
class Split(Stored):
    """An array whose flat axis of readouts × samples is shown as those two axes."""

    flat: Stored
    axis: int

    @classmethod
    def of(cls, flat: Stored, axis: int, n_samples: int) -> Split:
        split = (flat.shape[axis] // n_samples, n_samples)
        shape = (*flat.shape[:axis], *split, *flat.shape[axis + 1 :])
        return cls(flat.name, flat.files, shape, flat.dtype, flat, axis)

    def _read(self, box: Box) -> np.ndarray:
        axis, n_samples = self.axis, self.shape[self.axis + 1]
        start, stop, _ = box[axis].indices(self.shape[axis])
        span = slice(start * n_samples, stop * n_samples)
        values = self.flat.read((*box[:axis], span, *box[axis + 2 :]))
        values = values.reshape(*values.shape[:axis], -1, n_samples, *values.shape[axis + 1 :])
        return values[(slice(None),) * (axis + 1) + (box[axis + 1],)]


def open_hdf5(path: Path) -> h5py.File:
    # Locks fail on many cluster file systems, and nothing is written.
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:  # HDF5 refuses a second handle whose locking differs from the first's.
        return h5py.File(path, "r")


def holds_numbers(dtype: np.dtype) -> bool:
    if dtype.names is None:
        return dtype.kind in "fciu"
    return _complex_fields(dtype) is not None


def as_numbers(values: np.ndarray) -> np.ndarray:
    """Floats or complex numbers of at least single precision, in native byte order."""
    if (names := _complex_fields(values.dtype)) is not None:
        return _as_complex(values[names[0]], values[names[1]])
    return values.astype(np.result_type(values.dtype, np.float32), copy=False)


def _complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    names: Any = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "fiu"}
    for real, imaginary in (("real", "imag"), ("r", "i"), ("re", "im")):
        if names.keys() == {real, imaginary}:
            return names[real], names[imaginary]
    return None


def _as_complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    values = np.empty_like(real, np.result_type(real.dtype, np.complex64))
    values.real, values.imag = real, imaginary
    return values
