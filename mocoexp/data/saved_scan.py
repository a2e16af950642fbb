"""A `Scan` to a folder and back, with nothing inferred: arrays as .npy, and all else as JSON."""

from __future__ import annotations

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

from mocoexp.data.scan import ArrayReadouts, CalibrationLines, Readouts, Scan, Truth
from mocoexp.errors import InputError

FORMAT_VERSION = 1
INDEX = "scan.json"
PARTS = {"truth": Truth, "calibration": CalibrationLines}
CHUNK_BYTES = 2**26


def save_scan(scan: Scan, folder: Path) -> None:
    """Fill an empty folder."""
    index = {"format_version": FORMAT_VERSION, "scan": _save(scan, folder, "")}
    (folder / INDEX).write_text(json.dumps(index, default=lambda number: number.tolist()))


def open_scan(path: str | Path) -> Scan:
    """What `save_scan` wrote. Its k-space and true images stay on disk."""
    folder = Path(path)
    try:
        index = json.loads((folder / INDEX).read_text())
        if index["format_version"] > FORMAT_VERSION:
            raise InputError(f"{folder} was written by a newer mocoexp. Upgrade to use it.")
        return _open(Scan, index["scan"], folder, "")
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{folder} holds no whole scan that mocoexp saved ({error}). For a raw file, use "
            "dataset=file."
        ) from None


def _save(part: Any, folder: Path, prefix: str) -> dict[str, Any]:
    plain = {}
    for name in (field.name for field in dataclasses.fields(part)):
        value, path = getattr(part, name), folder / f"{prefix}{name}.npy"
        if name == "kspace":
            _save_readouts(value, path)
        elif name in PARTS and value is not None:
            plain[name] = _save(value, folder, f"{name}.")
        elif getattr(value, "ndim", 0):
            np.save(path, value, allow_pickle=False)
        else:
            plain[name] = value
    return plain


def _save_readouts(readouts: Readouts, path: Path) -> None:
    n_coils, n_readouts, n_samples = shape = tuple(map(int, readouts.shape))
    step = max(1, CHUNK_BYTES // (8 * n_coils * n_samples))
    stored = np.lib.format.open_memmap(path, "w+", np.complex64, shape)
    for start in range(0, n_readouts, step):
        stored[:, start : start + step] = readouts.read(start, min(start + step, n_readouts))
    stored.flush()


def _open(kind: Any, plain: dict[str, Any], folder: Path, prefix: str) -> Any:
    values = {}
    for name in (field.name for field in dataclasses.fields(kind)):
        if name in PARTS and plain.get(name) is not None:
            values[name] = _open(PARTS[name], plain[name], folder, f"{name}.")
        elif name in plain:
            values[name] = _as_tuples(plain[name])
        elif (path := folder / f"{prefix}{name}.npy").exists():
            array = np.load(path, mmap_mode="r" if name in ("kspace", "images") else None)
            values[name] = ArrayReadouts(array) if name == "kspace" else array
    return kind(**values)


def _as_tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_tuples(item) for key, item in value.items()}
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
