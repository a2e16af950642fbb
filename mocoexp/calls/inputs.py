"""Arrays in memory as files, which the readers, the cache and the records treat like any other."""

from __future__ import annotations

import dataclasses
import os
import shutil
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mocoexp.data.readers.common.options import ARRAYS, Options
from mocoexp.data.saved_scan import save_scan
from mocoexp.data.scan import ArrayReadouts, Scan, Truth
from mocoexp.errors import InputError
from mocoexp.models.lazy_frames import LazyFrames
from mocoexp.pipeline.config.checking import FOR_PREPARATION
from mocoexp.pipeline.config.hashing import content_digest, digest

# The keys of dataset=file that a `Scan` takes in place of its own values.
OF_A_SCAN = ("matrix", "tr_s", "voxel_mm", "truth")


def is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray | torch.Tensor | LazyFrames)


def as_array(value: Any, name: str) -> np.ndarray:
    if isinstance(value, torch.Tensor):
        value = value.to(torch.promote_types(value.dtype, torch.float32)).numpy(force=True)
    try:
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} is no array of numbers: {error}") from None
    if array.dtype.kind not in "buifc" or not array.ndim:
        raise InputError(f"{name} must be an array of numbers, not {type(value).__name__}.")
    return array.astype(np.float32) if array.dtype.kind == "b" else array


class Inputs:
    """A folder of inputs, each named by its content. made: those that this call added."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.made: list[Path] = []

    def dataset(self, kspace: Any, keys: Mapping[str, Any]) -> dict[str, Any]:
        """The settings that read this scan. keys: those of dataset=file."""
        if kspace is None:
            return {f"dataset.{key}": value for key, value in keys.items()}
        group, keys = "file", dict(keys)
        if isinstance(kspace, Scan):
            scan = _amended(kspace, {k: v for k, v in keys.items() if k not in FOR_PREPARATION})
            keys = {key: value for key, value in keys.items() if key in FOR_PREPARATION}
            group, path = "scan", self._store("scan", lambda folder: save_scan(scan, folder))
        elif isinstance(kspace, str | os.PathLike):
            path = Path(kspace)
            keys |= {k: self.array(k, v) for k, v in keys.items() if k in ARRAYS and _is_data(v)}
        else:
            arrays = {k: keys.pop(k) for k in ARRAYS if _is_data(keys.get(k))} | {"kspace": kspace}
            path = self._store("scan", lambda folder: _save_arrays(arrays, folder))
        return {"dataset": group, "dataset.path": path} | self.dataset(None, keys)

    def array(self, name: str, value: Any) -> Path:
        """The .npy file of one array."""
        return self._store(name, lambda folder: _save_arrays({name: value}, folder)) / f"{name}.npy"

    def discard(self) -> None:
        for path in self.made:
            shutil.rmtree(path, ignore_errors=True)

    def _store(self, name: str, fill: Callable[[Path], None]) -> Path:
        self.folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=self.folder) as scratch:
            (filled := Path(scratch) / name).mkdir()
            fill(filled)
            content = digest(sorted(f.name for f in filled.iterdir()), content_digest([filled]))
            if (filled / "kspace.npy").exists():
                # Tables count one subject for one k-space, whatever maps or weights come with it.
                name += f"-{content_digest([filled / 'kspace.npy'])[:8]}"
            if not (path := self.folder / f"{name}-{content[:12]}").exists():
                self.made.append(filled.rename(path))
        return path


def _is_data(value: Any) -> bool:
    """False for what names an array, or leaves it out."""
    return not (value is None or isinstance(value, str | os.PathLike | bool))


def _save_arrays(arrays: Mapping[str, Any], folder: Path) -> None:
    for name, value in arrays.items():
        np.save(folder / f"{name}.npy", as_array(value, name), allow_pickle=False)


def _amended(scan: Scan, keys: Mapping[str, Any]) -> Scan:
    changes = {key: value for key, value in keys.items() if value is not None}
    if foreign := [key for key in changes if key not in OF_A_SCAN]:
        raise InputError(
            f"With a Scan, the keywords are {', '.join([*FOR_PREPARATION, *OF_A_SCAN])}, and not "
            f"{foreign[0]}. Change the scan with dataclasses.replace, or give its arrays."
        )
    Options.from_keys({key: value for key, value in changes.items() if key != "truth"})
    n_axes = scan.trajectory.shape[-1]
    for key in changes.keys() & {"matrix", "voxel_mm"}:
        if np.size(changes[key]) not in (1, n_axes):
            raise InputError(f"{key} is {changes[key]}, but the scan is {n_axes}D.")
        changes[key] = tuple(np.broadcast_to(changes[key], n_axes).tolist())
    if "matrix" in changes:
        changes["matrix_is_fixed"] = True
    if (truth := changes.get("truth")) is False:
        changes["truth"] = None
    elif truth is not None:
        changes["truth"] = Truth(np.abs(as_array(truth, "truth")).astype(np.float32))
    if is_array(scan.kspace):
        changes["kspace"] = ArrayReadouts(as_array(scan.kspace, "kspace"))
    return dataclasses.replace(scan, **changes)
