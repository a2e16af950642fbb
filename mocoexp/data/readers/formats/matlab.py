"""MATLAB files, v5 to v7.3, and plain HDF5 files, as named arrays."""

from __future__ import annotations

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mocoexp.data.readers.common import limits
from mocoexp.data.readers.common.stored import Held, InHdf5, Stored, holds_numbers, open_hdf5

MATRIX, COMPRESSED = 14, 15
NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
TEXT_TYPES = {16, 17, 18}
NUMERIC_CLASSES = range(6, 16)
COMPLEX_FLAG = 0x800


def open_mat5(path: Path) -> dict[str, Stored]:
    """Variables, and fields of structs as `struct/field`. SciPy can only read them whole."""
    from scipy.io import loadmat, whosmat

    with limits.refusing_damage(path), warnings.catch_warnings():
        _check_structure(path)
        warnings.filterwarnings("error", "Unreadable variable")
        for name, shape, kind in whosmat(path, appendmat=False):
            if kind != "sparse":
                held = limits.MAX_COMPRESSION * path.stat().st_size
                limits.check_held(f"{name} in {path}", math.prod(shape), held)
        variables = loadmat(path, appendmat=False)
    return {
        name: Held.of(name, path, array)
        for variable, value in variables.items()
        if not variable.startswith("__")
        for name, array in _arrays_in(variable, value)
    }


def _check_structure(path: Path) -> None:
    """SciPy trusts each element's type code, and a wrong one crashes the interpreter."""
    content = np.memmap(path, np.uint8, "r").data
    order = "<" if content[126:128] == b"IM" else ">"

    def elements(rest: memoryview) -> Iterator[tuple[int, memoryview]]:
        while len(rest) >= 8:
            kind, size = struct.unpack_from(f"{order}II", rest)
            start, end = 8, 8 + size + (0 if kind == COMPRESSED else -size % 8)
            if kind >> 16:  # Up to four bytes share their tag's eight.
                kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
            if kind not in {*NUMBER_TYPES, *TEXT_TYPES, MATRIX, COMPRESSED}:
                raise ValueError(f"an element has the unknown type {kind}")
            if start + size > min(end, len(rest)):
                raise ValueError("an element runs past the end")
            yield kind, rest[start : start + size]
            rest = rest[end:]

    def check(kind: int, body: memoryview) -> None:
        if kind == COMPRESSED:  # Unpacking tests the checksum, which vouches for what is inside.
            stream = zlib.decompressobj()
            for start in range(0, len(body), 2**16):
                stream.decompress(body[start : start + 2**16])
        elif kind == MATRIX and (parts := list(elements(body))):
            (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
            is_numbers = [part[0] in NUMBER_TYPES for part in parts[3:]]
            n_wanted = 2 if flags & COMPLEX_FLAG else 1
            if flags & 0xFF in NUMERIC_CLASSES and is_numbers != [True] * n_wanted:
                raise ValueError("an array lacks its numbers")
            for part in parts:
                check(*part)

    for element in elements(content[128:]):
        check(*element)


def _arrays_in(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays_in(f"{name}/{field}", value[field].item())
    elif holds_numbers(value.dtype):
        yield name, value


def open_datasets(path: Path, is_matlab: bool) -> dict[str, Stored]:
    """Every dataset of numbers in an HDF5 file, by its location."""
    arrays: dict[str, Stored] = {}

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None or name.startswith("#"):
            return
        is_text = is_matlab and item.attrs.get("MATLAB_class") in (b"char", "char")
        if holds_numbers(item.dtype) and not is_text and "MATLAB_empty" not in item.attrs:
            arrays[name] = InHdf5.of(item, path, is_matlab)

    with limits.refusing_damage(path), open_hdf5(path) as file:
        file.visititems(visit)
    return arrays
