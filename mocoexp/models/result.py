"""A finished reconstruction, and its file."""

from __future__ import annotations

import importlib
import json
import operator
import os
import pkgutil
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

import mocoexp.models
from mocoexp.data.atomic import atomic_path
from mocoexp.data.geometry import Geometry
from mocoexp.data.writers.hdf5 import create_hdf5
from mocoexp.errors import InputError
from mocoexp.models.drawn_frames import DrawnFrames
from mocoexp.models.extreme_file import is_extreme_file, read_extreme_file
from mocoexp.models.movie import Movie
from mocoexp.models.storage import read_model, write_model

FORMAT = "mocoexp result"
# From version 2 on, a binned result may give each readout of a frame its own state.
FORMAT_VERSION = 2


class Result:
    """The frames of a run, computed on demand from its compact model.

    `result[t]` is frame t: complex64, of shape `geometry.matrix`. A result read from a run's
    folder also has that `folder` and its `metrics`.
    """

    def __init__(self, movie: Movie, geometry: Geometry) -> None:
        self.movie = movie
        self.geometry = geometry
        self.folder: Path | None = None
        self.metrics: dict[str, float] = {}
        self.drawn: DrawnFrames | None = None

    def __len__(self) -> int:
        return self.geometry.n_frames

    def __getitem__(self, frame: int) -> np.ndarray:
        index, matrix = self._index(frame), self.geometry.matrix
        if self.drawn and (kept := self.drawn.get(index, matrix)) is not None:
            return kept
        image = self.movie.frame(index, matrix, self.geometry.reach).cpu().resolve_conj().numpy()
        if self.drawn:
            self.drawn.keep(index, image)
        return image

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[frame] for frame in range(len(self)))

    def __repr__(self) -> str:
        motion = "without" if self.movie.motion is None else "with"
        return f"<Result: {len(self)} frames of {self.geometry.matrix}, {motion} motion>"

    def displacement(self, frame: int, inverse: bool = False) -> np.ndarray | None:
        """(D, *matrix) in voxels, with frame(x) = template(x + displacement(x)); or None.

        inverse: the other way, template(x) = frame(x + displacement(x)).
        """
        field = self.movie.displacement(self._index(frame), self.geometry.matrix, inverse)
        return None if field is None else field.cpu().numpy()

    def save(self, path: str | os.PathLike[str]) -> None:
        with atomic_path(Path(path)) as temporary, create_hdf5(temporary) as file:
            file.attrs["format"] = FORMAT
            file.attrs["format_version"] = FORMAT_VERSION
            file.attrs["geometry"] = json.dumps(self.geometry.to_plain())
            write_model(file.create_group("movie"), self.movie)

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Result:
        """Read a `result.h5`, given the file or the run's folder."""
        path = Path(path).expanduser()
        file_path = path / "result.h5" if path.is_dir() else path
        if not file_path.is_file():
            raise InputError(f"{file_path} does not exist. Give the folder of a finished run.")
        if is_extreme_file(file_path):
            return cls(*read_extreme_file(file_path))
        register_models()
        try:
            with h5py.File(file_path, "r") as file:
                result = cls._read(file)
        except (OSError, KeyError, RuntimeError, json.JSONDecodeError) as error:
            raise InputError(
                f"{file_path} is damaged or is no result file ({error}). "
                "Repeat the run in a new folder."
            ) from error
        if path.is_dir():
            result.folder = path
            if (path / "metrics.json").is_file():
                result.metrics = json.loads((path / "metrics.json").read_text())
        return result

    @classmethod
    def _read(cls, file: h5py.File) -> Result:
        if file.attrs.get("format") != FORMAT:
            raise InputError(f"{file.filename} is no mocoexp result. Give a run's result.h5.")
        if (version := file.attrs["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"{file.filename} has format version {version}, and this mocoexp reads up to "
                f"{FORMAT_VERSION}. Upgrade mocoexp."
            )
        movie = read_model(file["movie"])
        if not isinstance(movie, Movie):
            raise KeyError("it holds no movie")
        geometry = Geometry.from_plain(json.loads(file.attrs["geometry"]))
        return cls(movie.eval().requires_grad_(False), geometry)

    def _index(self, frame: int) -> int:
        index = operator.index(frame)
        if not -len(self) <= index < len(self):
            raise IndexError(f"There is no frame {index} among {len(self)}.")
        return index % len(self)


def load(path: str | os.PathLike[str]) -> Result:
    """The result in a run's folder, in a `result.h5`, or in Extreme MRI's own `img.h5`."""
    return Result.open(path)


def register_models() -> None:
    """Import every model of the package, so that files can name their kinds."""
    for module in pkgutil.walk_packages(mocoexp.models.__path__, "mocoexp.models."):
        importlib.import_module(module.name)
