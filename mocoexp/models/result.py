"""A finished reconstruction, and its file."""

from __future__ import annotations

import importlib
import json
import logging
import os
import pkgutil
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import yaml

import mocoexp.models
from mocoexp.data.atomic import atomic_path
from mocoexp.data.geometry import Geometry
from mocoexp.data.writers.hdf5 import create_hdf5
from mocoexp.errors import InputError
from mocoexp.models.drawn_frames import DrawnFrames
from mocoexp.models.extreme_file import is_extreme_file, read_extreme_file
from mocoexp.models.lazy_frames import LazyFrames
from mocoexp.models.movie import Movie
from mocoexp.models.showing import as_html
from mocoexp.models.stand_in import read_movie, write_movie
from mocoexp.operators.sense.coil_maps import CoilMaps

FORMAT = "mocoexp result"
# From version 2 on, a binned result may give each readout of a frame its own state.
# From version 3 on, the geometry may crop the movie, and may give a slice's thickness.
FORMAT_VERSION = 3
# In a run's folder.
MAPS = "checkpoints/maps.npz"

log = logging.getLogger(__name__)


class Result(LazyFrames):
    """The frames of a run, computed on demand from its compact model.

    It is indexed like a complex64 array of shape (frames, *matrix), as in `result[3]` or
    `result[2:5, :, 40]`, and draws only the frames asked for. `np.asarray(result)` draws them all.

    metrics: its figures, by name. warnings: the reasons to doubt it, as sentences.
    notes: what was inferred about the scan, and corrected in it.
    config: all its settings, as nested dicts. folder: where the run is kept, if it is.
    geometry: the grid of its frames. encoded: the grid that `movie` spans, which is wider if the
    scan has phase or slice oversampling.
    A bare `result.h5` has none of these, and no coil maps.
    """

    dtype = np.dtype(np.complex64)

    def __init__(self, movie: Movie, geometry: Geometry) -> None:
        self.movie = movie
        self.geometry, self.encoded = geometry.cropped(), replace(geometry, recon_matrix=None)
        self.folder: Path | None = None
        self.metrics: dict[str, float] = {}
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self.config: dict[str, Any] = {}
        self.drawn: DrawnFrames | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """(frames, *matrix)"""
        return (self.geometry.n_frames, *self.geometry.matrix)

    @property
    def fields(self) -> LazyFrames | None:
        """Every frame's `displacement`, indexed as (frames, D, *matrix); None without motion."""
        return None if self.movie.motion is None else _Fields(self)

    @cached_property
    def template(self) -> np.ndarray:
        """(*matrix): the mean over time of the images before they are warped."""
        return np.asarray(sum(map(self.aligned, range(len(self))))) / len(self)

    @property
    def maps(self) -> np.ndarray | None:
        """(coils, *matrix): the sensitivities of the coils, once whitened and compressed."""
        if self._maps is None:
            return None
        return self._crop(self._maps.dense(self.encoded.matrix).numpy(force=True))

    def __repr__(self) -> str:
        motion = "without" if self.movie.motion is None else "with"
        return f"<Result: {len(self)} frames of {self.geometry.matrix}, {motion} motion>"

    def _repr_html_(self) -> str:
        return as_html(self)

    def displacement(self, frame: int, inverse: bool = False) -> np.ndarray | None:
        """(D, *matrix) in voxels, with frame(x) = template(x + displacement(x)); or None.

        inverse: the other way, template(x) = frame(x + displacement(x)).
        """
        field = self.movie.displacement(self._index(frame), self.encoded.matrix, inverse)
        return None if field is None else self._crop(field.cpu().numpy())

    def aligned(self, frame: int) -> np.ndarray:
        """(*matrix): a frame's image before it is warped."""
        matrix, reach = self.encoded.matrix, self.encoded.reach
        image = self.movie.frame(self._index(frame), matrix, reach, aligned=True)
        return self._crop(image.numpy(force=True))

    def save(self, path: str | os.PathLike[str]) -> None:
        geometry = self.geometry
        if geometry.matrix != self.encoded.matrix:
            geometry = replace(geometry, matrix=self.encoded.matrix, recon_matrix=geometry.matrix)
        with atomic_path(Path(path)) as temporary, create_hdf5(temporary) as file:
            file.attrs["format"] = FORMAT
            file.attrs["format_version"] = FORMAT_VERSION
            file.attrs["geometry"] = json.dumps(geometry.to_plain())
            write_movie(file, self.movie, geometry)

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
            result._read_records(path)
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
        geometry = Geometry.from_plain(json.loads(file.attrs["geometry"]))
        movie, warnings = read_movie(file, geometry)
        if not isinstance(movie, Movie):
            raise KeyError("it holds no movie")
        result = cls(movie.eval().requires_grad_(False), geometry)
        result.warnings += warnings
        for sentence in warnings:
            log.warning("%s", sentence)
        return result

    def leave_folder(self) -> None:
        """Read what is still on disk, so that the run's folder may go."""
        self._maps, self.folder = self._maps, None

    def _read_records(self, folder: Path) -> None:
        self.folder = folder
        self.metrics = _read_metrics(folder / "metrics.json")
        # The frames are worth having even if these are damaged.
        with suppress(OSError, ValueError, KeyError, TypeError):
            record = json.loads((folder / "run.json").read_bytes())
            self.warnings += record["warnings"]
            self.notes += record["notes"]
        with suppress(OSError, yaml.YAMLError):
            loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
            self.config = yaml.load((folder / "config.yaml").read_bytes(), loader)

    @cached_property
    def _maps(self) -> CoilMaps | None:
        if self.folder is None or not (self.folder / MAPS).is_file():
            return None
        with np.load(self.folder / MAPS) as arrays:
            return CoilMaps.from_arrays(dict(arrays))

    def _draw(self, frame: int) -> np.ndarray:
        matrix = self.encoded.matrix
        if self.drawn and (kept := self.drawn.get(frame, matrix)) is not None:
            return self._crop(kept)
        image = self.movie.frame(frame, matrix, self.geometry.reach).cpu().resolve_conj().numpy()
        if self.drawn:
            self.drawn.keep(frame, image)
        return self._crop(image)

    def _crop(self, values: np.ndarray) -> np.ndarray:
        """(..., *matrix) from the encoded grid. Voxel n // 2 stays the centre."""
        sizes = zip(self.encoded.matrix, self.geometry.matrix, strict=True)
        box: Any = (..., *(slice(n // 2 - m // 2, n // 2 - m // 2 + m) for n, m in sizes))
        return np.asarray(values[box])


class _Fields(LazyFrames):
    dtype = np.dtype(np.float32)

    def __init__(self, result: Result) -> None:
        self.result = result

    @property
    def shape(self) -> tuple[int, ...]:
        n_frames, *matrix = self.result.shape
        return (n_frames, len(matrix), *matrix)

    def __repr__(self) -> str:
        return f"<Fields of the shape {self.shape}, in voxels>"

    def _draw(self, frame: int) -> np.ndarray:
        return np.asarray(self.result.displacement(frame))


def _read_metrics(path: Path) -> dict[str, float]:
    try:
        return dict(json.loads(path.read_bytes())) if path.is_file() else {}
    except (ValueError, TypeError):
        log.warning("%s is damaged. The command that made the run mends it.", path)
        return {}


def load(path: str | os.PathLike[str]) -> Result:
    """The result in a run's folder, in a `result.h5`, or in Extreme MRI's own `img.h5`."""
    return Result.open(path)


def register_models() -> None:
    """Import every model of the package, so that files can name their kinds."""
    for module in pkgutil.walk_packages(mocoexp.models.__path__, "mocoexp.models."):
        importlib.import_module(module.name)
