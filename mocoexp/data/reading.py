"""A user's raw file into a `Scan`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mocoexp.data.scan import ArrayReadouts, Scan
from mocoexp.errors import InputError


def read_scan(
    path: str | Path,
    *,
    matrix: Sequence[int] | None = None,
    tr_s: float | None = None,
    voxel_mm: float | Sequence[float] | None = None,
) -> Scan:
    """Read a folder of ksp.npy, coord.npy and, if there is one, dcf.npy."""
    files = {file.stem: file for file in source_files(path)}
    kspace, trajectory = np.load(files["ksp"], mmap_mode="r"), np.load(files["coord"])
    size = tuple(matrix or [2 * int(np.ceil(k - 0.1)) for k in np.abs(trajectory).max((0, 1))])
    return Scan(
        ArrayReadouts(kspace),
        trajectory.astype(np.float32),
        size,
        matrix is not None,
        np.load(files["dcf"]).astype(np.float32) if "dcf" in files else None,
        tr_s=tr_s,
        voxel_mm=None if voxel_mm is None else tuple(np.broadcast_to(voxel_mm, len(size)).tolist()),
    )


def source_files(path: str | Path, **keys: Any) -> list[Path]:
    """Every file that `read_scan` reads."""
    files = [Path(path) / f"{name}.npy" for name in ("ksp", "coord", "dcf")]
    if not (files[0].exists() and files[1].exists()):
        raise InputError(f"{path} holds no ksp.npy and coord.npy. Check dataset.path.")
    return [file for file in files if file.exists()]
