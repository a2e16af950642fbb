"""MATLAB files, v5 to v7.3, and plain HDF5 files, as named arrays."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mocoexp.data.readers import limits
from mocoexp.data.readers.stored import Held, InHdf5, Stored, holds_numbers, open_hdf5


def open_mat5(path: Path) -> dict[str, Stored]:
    """Variables, and fields of structs as `struct/field`. SciPy can only read them whole."""
    from scipy.io import loadmat, whosmat

    with limits.refusing_damage(path), warnings.catch_warnings():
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
