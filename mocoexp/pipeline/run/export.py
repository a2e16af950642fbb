"""A finished run into the files that other programs open."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mocoexp.errors import InputError
from mocoexp.models.drawn_frames import DrawnFrames
from mocoexp.pipeline.run.folder import read_settings
from mocoexp.pipeline.run.process.tuning import memory_reused

if TYPE_CHECKING:
    from mocoexp.models.result import Result
    from mocoexp.prepare.acquisition import Acquisition

# In the order of writing: `extreme` is last, since it alone can refuse a result.
FORMATS = {
    "frames": "frames.h5",
    "nifti": "nifti",
    "dicom": "dicom",
    "movie": "frames.gif",
    "kspace": "kspace",
    "extreme": "extreme.h5",
}
# What an earlier export leaves in its folder.
OWN_FILES = (
    "images.nii.gz",
    "template.nii.gz",
    "displacement_*.nii.gz",
    "frame_*_slice_*.dcm",
)

log = logging.getLogger(__name__)


def check_formats(formats: Iterable[str] | str) -> list[str]:
    """The formats as a list. A run calls this before it starts, so that a typo costs nothing."""
    names = [formats] if isinstance(formats, str) else list(formats)
    for name in names:
        if not isinstance(name, str) or name not in FORMATS:
            raise InputError(f"There is no export format {name!r}. Use {', '.join(FORMATS)}.")
    return [name for name in FORMATS if name in names]


def export(
    source: str | Path,
    formats: Iterable[str] | str,
    folder: str | Path | None = None,
    voxel_mm: Sequence[float] | None = None,
    frame_s: float | None = None,
) -> list[Path]:
    """Write each format, and return what was written.

    source: a run's folder, its result.h5, or Extreme MRI's own file.
    folder: where to; by default the run's folder, or NAME_export beside a file NAME.h5.
    voxel_mm, frame_s: these take the place of the result's own.
    """
    names, source = check_formats(formats), Path(source).expanduser()
    if not names:
        return []
    result = _open(source, voxel_mm, frame_s)
    if folder is None:
        folder = source if source.is_dir() else source.parent
        if source.is_file() and source.name != "result.h5":
            folder /= f"{source.stem}_export"
    with closing(DrawnFrames(Path(folder))) as drawn, ExitStack() as held:
        result.drawn, data = drawn, None
        if "kspace" in names:
            from mocoexp.pipeline.run.reopening import prepared_again

            if not source.is_dir():
                raise InputError("The export kspace needs the run's scan. Give the run's folder.")
            again = prepared_again(source, read_settings(source), result, Path(folder))
            data = held.enter_context(again)
        return write_exports(result, names, source, Path(folder), data)


def write_exports(
    result: Result, formats: list[str], source: Path, folder: Path, data: Acquisition | None
) -> list[Path]:
    """`export` of a result that was opened from `source`. Only `kspace` needs the data."""
    from mocoexp.prepare.sharing import DESCRIPTION, FILES, write_kspace

    names = check_formats(formats)
    paths = [folder / FORMATS[name] for name in names]
    for name, path in zip(names, paths, strict=True):
        if result.drawn and name == names[-1]:
            result.drawn.is_growing = False
        # A user's own scan may have the same names, but it has no such description.
        is_shared = name == "kspace" and (path / DESCRIPTION).exists()
        _check_target(path, source, FILES if is_shared else OWN_FILES)
        try:
            with memory_reused():
                if name == "kspace":
                    assert data is not None
                    write_kspace(path, data)
                else:
                    _write(name, path, result)
        except OSError as error:
            raise InputError(
                f"Cannot write {path}: {error.strerror or error}. Free some space, or choose "
                "another folder with `mocoexp export --out`."
            ) from error
    return paths


def _open(source: Path, voxel_mm: Sequence[float] | None, frame_s: float | None) -> Result:
    from mocoexp.models.result import Result  # torch is slow to import, and a typo should not wait

    result = Result.open(source)
    n_axes = len(result.geometry.matrix)
    if voxel_mm is not None:
        if len(voxel_mm) not in (1, n_axes):
            raise InputError(f"The result is {n_axes}D, so give 1 or {n_axes} voxel sizes.")
        sizes = tuple(np.broadcast_to(voxel_mm, n_axes).tolist())
        result.geometry = replace(result.geometry, voxel_mm=sizes)
    if frame_s is not None:
        result.geometry = replace(result.geometry, frame_s=frame_s)
    return result


def _check_target(path: Path, source: Path, own_files: Sequence[str]) -> None:
    """An export replaces an earlier export, and never the user's own files."""
    if path.resolve() == source.resolve():
        raise InputError(f"{path} is the file being exported. Choose another folder with --out.")
    for file in path.iterdir() if path.is_dir() else ():
        if not any(file.match(pattern) for pattern in (*own_files, ".DS_Store")):
            raise InputError(
                f"The export would replace {path}, which holds {file.name}. Move that away, or "
                "choose another folder with `mocoexp export --out`."
            )


def _write(name: str, path: Path, result: Result) -> None:
    from mocoexp.analysis.views import montage, to_grey
    from mocoexp.data.writers.frames import write_frames
    from mocoexp.data.writers.movie import write_movie
    from mocoexp.data.writers.nifti import MAX_NIFTI1_SIZE, write_nifti
    from mocoexp.models.extreme_file import write_extreme_file

    movie, geometry = result.movie, result.geometry
    if name == "frames":
        write_frames(path, result)
    elif name == "nifti":
        write_nifti(path, result, result.aligned)
        if len(result) > MAX_NIFTI1_SIZE:
            log.warning(
                f"With more than {MAX_NIFTI1_SIZE:,} frames the series is NIfTI-2, which nibabel "
                "and FSL open, but ITK, ANTs and Slicer do not. For those, export dicom instead."
            )
    elif name == "dicom":
        from mocoexp.data.writers.dicom import unknown_parts, write_dicom

        write_dicom(path, result)
        if unknown := unknown_parts(geometry):
            cures = {
                "orientation": "its left and right need not be the patient's",
                "voxel size": "voxels are 1 mm unless --voxel-mm is given",
                "frame time": "frames last 1 s unless --frame-s is given",
            }
            log.warning(
                f"The scan gave no {' or '.join(unknown)}, so in the DICOM series "
                f"{'; '.join(cures[part] for part in unknown)}."
            )
    elif name == "movie":
        pictures = np.stack([montage(image, geometry) for image in result])
        write_movie(path, to_grey(pictures), geometry.frame_s)
    else:
        write_extreme_file(path, movie, replace(geometry, matrix=result.encoded.matrix))
