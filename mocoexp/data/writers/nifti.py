"""NIfTI series, and displacement fields in the form that ITK and ANTs apply."""

from __future__ import annotations

import gzip
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np

from mocoexp.data.atomic import atomic_path
from mocoexp.data.geometry import Geometry
from mocoexp.data.writers.frames import FrameSource

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
MAX_NIFTI1_SIZE = 32767


def write_nifti(
    folder: str | Path, series: FrameSource, template: Callable[[int], np.ndarray]
) -> None:
    """Fill `folder` with images.nii.gz and, where there is motion, the fields and what they warp.

    template: frame number to that frame's image before it is warped.
    """
    geometry, frames = series.geometry, range(len(series))
    with atomic_path(folder) as temporary:
        temporary.mkdir()
        write_series(temporary / "images.nii.gz", geometry, (series[t] for t in frames))
        if series.displacement(0) is None:
            return
        if len(geometry.matrix) == 2 and abs(lps_affine(geometry)[2, :2]).max() > 1e-6:
            # ITK reads a one-slice field as 2D, where it has no way to hold a tilted plane.
            geometry = replace(geometry, directions=None, centre_mm=(0.0, 0.0, 0.0))
        write_series(temporary / "template.nii.gz", geometry, map(template, frames))
        for frame in frames:
            if (field := series.displacement(frame)) is not None:
                name = f"displacement_{frame:0{max(4, len(str(frames[-1])))}}.nii.gz"
                _write_field(temporary / name, geometry, field)


def lps_affine(geometry: Geometry) -> np.ndarray:
    """(4, 4): voxel index to patient LPS mm. Unknown sizes are 1 mm; unknown axes are L, P, S."""
    n_axes = len(geometry.matrix)
    rows = np.eye(3)
    if geometry.directions is not None:
        rows[:n_axes] = geometry.directions
        if n_axes == 2:
            rows[2] = np.cross(rows[0], rows[1])
        left, _, right = np.linalg.svd(rows)  # A qform cannot hold even a rounding error's shear.
        rows = left @ right
    affine = np.eye(4)
    affine[:3, :3] = (
        rows.T * [*(geometry.voxel_mm or (1.0,) * n_axes), geometry.slice_mm or 1.0][:3]
    )
    affine[:3, 3] = geometry.centre_mm - affine[:3, :n_axes] @ (np.array(geometry.matrix) // 2)
    return affine


def write_series(path: Path, geometry: Geometry, images: Iterable[np.ndarray]) -> None:
    header = _header(geometry, (geometry.n_frames,))
    header["pixdim"][4] = geometry.frame_s or 1
    _write(path, header, map(np.abs, images))


def _write_field(path: Path, geometry: Geometry, field: np.ndarray) -> None:
    header = _header(geometry, (1, len(field)))
    # Under this intent ITK takes the components as LPS, although the affine is RAS.
    header.set_intent("vector")
    to_mm = lps_affine(geometry)[: len(field), : len(field)].astype(np.float32)
    _write(path, header, (np.tensordot(row, field, 1) for row in to_mm))


def _header(geometry: Geometry, beyond_space: tuple[int, ...]) -> nibabel.Nifti1Header:
    shape = (*(*geometry.matrix, 1)[:3], *beyond_space)
    header = nibabel.Nifti1Header() if max(shape) <= MAX_NIFTI1_SIZE else nibabel.Nifti2Header()
    header.set_data_shape(shape)
    header.set_data_dtype(np.float32)
    affine = LPS_TO_RAS @ lps_affine(geometry)
    code = "aligned" if geometry.directions is None else "scanner"
    header.set_qform(affine, code)
    header.set_sform(affine, code)
    header.set_xyzt_units("mm", "sec" if geometry.frame_s else "unknown")
    unknown = [
        name for name in ("voxel_mm", "frame_s", "directions") if not getattr(geometry, name)
    ]
    header["descrip"] = "mocoexp" + f"; unknown: {', '.join(unknown)}" * bool(unknown)
    return header


def _write(path: Path, header: nibabel.Nifti1Header, volumes: Iterable[np.ndarray]) -> None:
    """NIfTI keeps its first axis fastest, so volumes can be appended one at a time."""
    with gzip.open(path, "wb", compresslevel=1) as file:
        header.write_to(file)
        file.write(bytes(header.get_data_offset() - file.tell()))
        for volume in volumes:
            file.write(volume.astype(np.float32, copy=False).tobytes("F"))
