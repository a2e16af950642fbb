"""A series that another program wrote, and its fields, in the project's order of axes."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from pathlib import Path

import nibabel
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from mocoexp.data.readers.formats.bart import open_cfl
from mocoexp.data.readers.formats.catalogue import Catalogue, find_file, kind_of, plain
from mocoexp.data.readers.formats.numpy_files import open_npy
from mocoexp.data.writers.nifti import LPS_TO_RAS
from mocoexp.errors import InputError
from mocoexp.prepare.sharing import bart_matrix

USUAL_NAMES = {
    "images": "images image img imgs recon frames x",
    "fields": "displacement displacements fields field",
}


class SeriesFile:
    """One array, named as FILE or FILE:VARIABLE. role: images or fields."""

    def __init__(self, choice: str, role: str) -> None:
        self.role, self.key = role, f"method.{role}"
        if (found := find_file(choice, Path.cwd())) is None:
            raise InputError(f"{self.key}={choice} is no file. Check its path.")
        self.path, self.variable = found
        self.is_nifti = self.path.name.lower().endswith((".nii", ".nii.gz"))
        self.kind = "nifti" if self.is_nifti else kind_of(self.path)
        if self.kind not in ("nifti", "npy", "cfl", "npz", "mat5", "mat73", "hdf5"):
            raise InputError(
                f"{self.key}={choice} is damaged, or is none of these: .npy, .npz, .cfl, .mat, "
                "HDF5 or NIfTI."
            )

    @property
    def files(self) -> list[Path]:
        """All that is read."""
        own = open_cfl(self.path).files if self.kind == "cfl" else [self.path]
        return [*own, *self._field_files()]

    def images(self, n_frames: int, matrix: Sequence[int]) -> np.ndarray:
        """(frames or 1, *matrix), real or complex."""
        values, axes = self._load(), list(range(len(matrix)))
        if self.kind == "cfl" and values.shape[: len(matrix)] == bart_matrix(matrix):
            values = values[tuple(slice(n % 2, None) for n in matrix)]
        if _squeezed(values.shape) == _squeezed(matrix):
            return values.reshape(1, *matrix)
        orders = [[0, *(1 + a for a in axes)], [*(1 + a for a in axes), 0]]
        return self._arranged(values, (n_frames, *matrix), orders)

    def fields(self, n_frames: int, matrix: Sequence[int]) -> np.ndarray | None:
        """(frames, D, *matrix) in voxels. For a file of images: those that go with it, if any."""
        shape, space = (n_frames, len(matrix), *matrix), list(range(2, 2 + len(matrix)))
        if files := self._field_files():
            values = np.stack([_read_nifti(file, len(matrix)).squeeze() for file in files], -2)
        elif self.role == "fields":
            values = self._load(len(matrix))
        elif self.kind in ("nifti", "npy", "cfl"):
            return None
        elif found := Catalogue.of(self.path).named(USUAL_NAMES["fields"]):
            return SeriesFile(f"{self.path}:{found[0]}", "fields").fields(n_frames, matrix)
        else:
            return None
        orders = [[0, 1, *space], [0, *space, 1], [*space, 1, 0], [*space, 0, 1]]
        return self._arranged(values.real, shape, orders)

    def _field_files(self) -> list[Path]:
        """Those of mocoexp's own NIfTI export."""
        if self.path.name != "images.nii.gz":
            return []
        return sorted(self.path.parent.glob("displacement_*.nii.gz"))

    def _load(self, n_components: int = 0) -> np.ndarray:
        if self.is_nifti:
            return _read_nifti(self.path, n_components)
        if self.kind in ("npy", "cfl"):
            return (open_npy if self.kind == "npy" else open_cfl)(self.path).load()
        catalogue = Catalogue.of(self.path)
        if self.variable is not None:
            names = [name for name in catalogue.openers if name == self.variable.replace(".", "/")]
        elif not (names := catalogue.named(USUAL_NAMES[self.role])):
            others = USUAL_NAMES["fields" if self.role == "images" else "images"].split()
            large = (name for name, get in catalogue.openers.items() if get().size > 16)
            names = [name for name in large if plain(name) not in others]
        if len(names) != 1:
            raise InputError(f"{catalogue.contents()}. Name one as {self.key}=FILE:VARIABLE.")
        return catalogue.openers[names[0]]().load()

    def _arranged(
        self, values: np.ndarray, shape: tuple[int, ...], orders: list[list[int]]
    ) -> np.ndarray:
        """orders: which axes of `shape` a file may have in turn; NumPy's custom comes first."""
        is_column_major = self.kind in ("nifti", "cfl", "mat5", "mat73")
        for order in reversed(orders) if is_column_major else orders:
            if _squeezed(stored := [shape[axis] for axis in order]) == _squeezed(values.shape):
                return values.reshape(stored).transpose(np.argsort(order))
        cure = "Set dataset.frames and dataset.matrix to those of the series, or mend the series."
        if sorted(_squeezed(shape)) == sorted(_squeezed(values.shape)):
            cure = "Put its axes into that order."
        raise InputError(
            f"{self.path} holds {self.role} of the shape {_squeezed(values.shape)}, and this run "
            f"needs {shape}, with the frames first or last. {cure}"
        )


def _read_nifti(path: Path, n_components: int = 0) -> np.ndarray:
    """Fields, whose components come last, are turned from ITK's mm along LPS into voxels."""
    try:
        image = nibabel.load(path)
        assert isinstance(image, nibabel.Nifti1Image)
        values = np.asarray(image.dataobj)
    except (OSError, ValueError, EOFError, zlib.error, ImageFileError, HeaderDataError) as error:
        raise InputError(f"{path} is damaged, or is no NIfTI file: {error}") from None
    if values.dtype.kind not in "uifc":
        raise InputError(f"{path} holds values of the type {values.dtype}, and no plain numbers.")
    if not n_components:
        return values
    if values.shape[-1] != n_components:
        raise InputError(
            f"{path} has the shape {values.shape}. Fields in NIfTI need their {n_components} "
            "components last, as (X, Y, Z, frames, components)."
        )
    to_mm = (LPS_TO_RAS @ np.asarray(image.affine))[:n_components, :n_components]
    return values @ np.linalg.pinv(to_mm).T.astype(np.float32)


def _squeezed(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(int(n) for n in shape if n != 1)
