"""A digest of all that a `Scan` holds, wherever it came from."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
import xxhash

from mocoexp.data.scan import Scan
from mocoexp.pipeline.config.hashing import CHUNK_BYTES, digest


def scan_digest(scan: Scan) -> str:
    """32 hex digits. K-space and the truth may lie on disk, and are read in parts."""
    # Notes say where the data were found, which decides nothing.
    return digest(_plain(dataclasses.replace(scan, notes=())))


def _plain(value: Any) -> Any:
    if shape := tuple(getattr(value, "shape", ())):
        return [shape, _array_digest(value, shape)]
    if dataclasses.is_dataclass(value):
        # Without those that are unset, so that a field that `Scan` gains changes no digest.
        items = ((f, getattr(value, f.name)) for f in dataclasses.fields(value))
        return {f.name: _plain(x) for f, x in items if not _is_default(x, f.default)}
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.item() if hasattr(value, "item") else value


def _is_default(value: Any, default: Any) -> bool:
    return value is default or (type(value) is type(default) and str(value) == str(default))


def _array_digest(array: Any, shape: tuple[int, ...]) -> str:
    is_kspace = hasattr(array, "read")
    length = shape[is_kspace]
    step = max(1, CHUNK_BYTES * length // max(1, math.prod(shape)))
    state = xxhash.xxh3_128()
    for start in range(0, length, step):
        stop = min(start + step, length)
        part = np.ascontiguousarray(array.read(start, stop) if is_kspace else array[start:stop])
        state.update(part.dtype.str.encode())
        state.update(part.reshape(-1).view(np.uint8).data)
    return state.hexdigest()
