"""Masks that users give, and volumes that the analysis writes for other programs."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from mocoexp.data.atomic import atomic_path
from mocoexp.data.geometry import Geometry
from mocoexp.errors import InputError

# Where, in a run's folder, the analysis leaves its tables, volumes and movies.
MEASUREMENTS = "measurements"


def read_mask(path: str | os.PathLike[str], geometry: Geometry, key: str) -> np.ndarray:
    """(*matrix) float32: the fraction of each voxel that a NIfTI or .npy mask covers.

    Values from 0 to 1 are fractions; in a file with larger ones, all above zero is inside. A NIfTI
    file may be on any grid. key: the setting that names the file, for messages.
    """
    import nibabel

    from mocoexp.data.writers.nifti import LPS_TO_RAS, lps_affine

    path, matrix = Path(path).expanduser(), geometry.matrix
    try:
        if path.suffix == ".npy":
            values, affine = np.load(path), None
        else:
            image = nibabel.Nifti1Image.from_image(nibabel.load(path))
            values, affine = np.asarray(image.dataobj), image.affine
        values = np.nan_to_num(values.astype(np.float32, casting="same_kind"))
    except Exception as error:  # nibabel raises kinds of its own, and zlib's
        raise InputError(
            f"{key}: cannot read {path} ({error}). Give a NIfTI or .npy file."
        ) from error
    values = (values > 0 if values.max(initial=0) > 1.001 else values.clip(0, 1)).astype(np.float32)
    if affine is None and values.shape != matrix:
        raise InputError(f"{key}: {path} has shape {values.shape}, and the images {matrix}.")
    if affine is not None:
        if np.prod(values.shape[3:]) > 1:
            raise InputError(f"{key}: {path} holds a series. Give the mask of one frame.")
        to_file = np.linalg.pinv(affine) @ LPS_TO_RAS @ lps_affine(geometry)
        values = _resampled(values.reshape((*values.shape, 1, 1)[:3]), to_file, matrix)
    if values.sum() < 1e-3:
        raise InputError(
            f"{key}: {path} is empty, or lies outside the images. Draw it on the images of "
            "`mocoexp export RUN nifti`."
        )
    return values


def _resampled(values: np.ndarray, to_file: np.ndarray, matrix: Sequence[int]) -> np.ndarray:
    """A volume on the images' grid. to_file: (4, 4), from their voxel indices to its own."""
    # A finer mask is first averaged over about one voxel of the images.
    widths = np.abs(to_file[:3, : len(matrix)]).max(1).round().clip(1).astype(int)
    values = ndimage.uniform_filter(values, widths, mode="nearest")
    offset = to_file[:3, 3] + 0.5 * (widths % 2 == 0)  # An even window lies half a voxel early.
    shape = (*matrix, 1)[:3]
    resampled = ndimage.affine_transform(
        values, to_file[:3, :3], offset, shape, order=1, mode="grid-constant"
    )
    return resampled.reshape(matrix)


def touches_edge(fractions: np.ndarray) -> bool:
    return any(fractions.take([0, -1], axis).max() > 0.5 for axis in range(fractions.ndim))


def write_volumes(path: Path, geometry: Geometry, volumes: Iterable[np.ndarray]) -> None:
    """A NIfTI series of `geometry.n_frames` real volumes."""
    from mocoexp.data.writers.nifti import write_series

    with atomic_path(path) as temporary:
        write_series(temporary, geometry, volumes)


def write_volume(path: Path, geometry: Geometry, volume: np.ndarray) -> None:
    """One volume, on any grid that spans the field of view."""
    write_volumes(path, replace(on_grid(geometry, volume.shape), n_frames=1), [volume])


def on_grid(geometry: Geometry, matrix: Sequence[int]) -> Geometry:
    """The same field of view on another matrix. Unknown voxels count as 1 mm."""
    sizes = np.multiply(geometry.voxel_mm or 1.0, geometry.matrix) / matrix
    same = tuple(matrix) == geometry.matrix
    return geometry if same else replace(geometry, matrix=tuple(matrix), voxel_mm=tuple(sizes))


def volume_unit(geometry: Geometry) -> tuple[str, str, float]:
    """What a count of voxels measures, its unit, and how much of that one voxel is."""
    if geometry.voxel_mm is None:
        return "volume", "voxels", 1.0
    size = float(np.prod(geometry.voxel_mm))
    return (
        ("volume", "ml", size / 1000) if len(geometry.matrix) == 3 else ("area", "cm2", size / 100)
    )
