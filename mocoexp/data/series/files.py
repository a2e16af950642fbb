"""An image series from NIfTI, NumPy or DICOM files."""

from __future__ import annotations

import zlib
from pathlib import Path

import nibabel
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from mocoexp.data.series.dicom import read_dicom_series
from mocoexp.data.series.images import ImageSeries
from mocoexp.errors import InputError

RAS_TO_LPS = np.array([-1.0, -1.0, 1.0])
MM_PER_UNIT = {"meter": 1e3, "micron": 1e-3}
SECONDS_PER_UNIT = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}


def read_series(path: Path, time_axis: int = 0) -> ImageSeries:
    """The series in a file or a DICOM folder, without the axes that have one voxel.

    time_axis: of a NumPy array. The other formats say which axis is time.
    """
    if not path.exists():
        raise InputError(f"dataset.path={path} does not exist.")
    name = path.name.lower()
    try:
        if name.endswith((".nii", ".nii.gz")):
            series = _read_nifti(path)
        elif name.endswith(".npy"):
            series = _read_numpy(path, time_axis)
        else:
            series = read_dicom_series(path)
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zlib.error, ImageFileError, HeaderDataError) as error:
        raise InputError(f"{path} is damaged, or is no series of images: {error}") from None
    series = series.along([axis for axis, n in enumerate(series.images.shape[1:]) if n > 1])
    n_times, *matrix = series.images.shape
    if not n_times or len(matrix) not in (2, 3) or series.images.dtype.kind not in "buifc":
        raise InputError(
            f"{path} holds {n_times} images of {matrix} values of the type {series.images.dtype}. "
            "A series needs numbers over time, along two or three further axes."
        )
    return series


def _read_numpy(path: Path, time_axis: int) -> ImageSeries:
    array = np.load(path, mmap_mode="r")
    if not -array.ndim <= time_axis < array.ndim:
        raise InputError(f"dataset.time_axis is {time_axis}, but {path} has {array.ndim} axes.")
    note = f"Axis {time_axis} of the array {array.shape} is taken for time (dataset.time_axis)."
    return ImageSeries(np.moveaxis(array, time_axis, 0), notes=(note,))


def _read_nifti(path: Path) -> ImageSeries:
    image = nibabel.load(path)
    assert isinstance(image, nibabel.Nifti1Image)
    array, header = np.asarray(image.dataobj), image.header
    if array.ndim > 4 and max(array.shape[4:]) > 1:
        raise InputError(f"{path} has the shape {array.shape}. Save one echo or channel of it.")
    array = array.reshape((*array.shape, 1, 1, 1)[:4])
    space_unit, time_unit = header.get_xyzt_units()
    affine = RAS_TO_LPS[:, None] * np.asarray(image.affine)[:3] * MM_PER_UNIT.get(space_unit, 1.0)
    voxel_mm = np.linalg.norm(affine[:, :3], axis=0)
    is_placed = bool(header["sform_code"] or header["qform_code"])
    notes = () if array.shape[3] > 1 else ("The file has no fourth axis, so nothing moves.",)
    return ImageSeries(
        np.moveaxis(array, 3, 0),
        voxel_mm,
        float(header["pixdim"][4]) * SECONDS_PER_UNIT.get(time_unit, 0.0) or None,
        (affine[:, :3] / voxel_mm).T if is_placed else None,
        affine[:, 3] if is_placed else None,
        notes,
    )
