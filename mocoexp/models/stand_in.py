"""A result of a user's class also keeps what it drew, since the class may be edited or lost."""

from __future__ import annotations

import math

import h5py
import numpy as np
import torch
from torch import Tensor

from mocoexp.data.geometry import Geometry
from mocoexp.models.aligned_states import ResolvedMovie
from mocoexp.models.movie import Movie
from mocoexp.models.states import StateFields, StateImages
from mocoexp.models.storage import OwnClassError, Storable, is_ours, read_model, write_model

# A larger series keeps only its probe, which tells that the class has changed.
MAX_BYTES = 2**29
PROBE_SIDE = 24
TOLERANCE = 1e-3


def write_movie(file: h5py.File, movie: Movie, geometry: Geometry) -> None:
    """The group `movie`; and for a user's class, `probe` and perhaps `stand_in`."""
    write_model(file.create_group("movie"), movie)
    if not _own_names(movie):
        return
    for name, values in _probe(movie.eval(), geometry).items():
        file[f"probe/{name}"] = values
    points = 0 if movie.motion is None else len(movie.matrix) * math.prod(movie.motion.grid)
    if geometry.n_frames * (8 * math.prod(geometry.matrix) + 4 * points) <= MAX_BYTES:
        write_model(file.create_group("stand_in"), _drawn(movie, geometry))


def read_movie(file: h5py.File, geometry: Geometry) -> tuple[Storable, list[str]]:
    """The model, or else its stand-in with a warning that says what has changed."""
    try:
        movie = read_model(file["movie"]).eval()
        if "probe" in file and isinstance(movie, Movie):
            _check_probe(movie, geometry, file)
        return movie, []
    except OwnClassError as error:
        if "stand_in" not in file:
            raise
        shown = "Until then, the frames and fields that were saved with it take the model's place."
        return read_model(file["stand_in"]), [f"{error} {shown}"]


def _own_names(movie: Movie) -> str:
    kinds = (type(part) for part in movie.modules() if isinstance(part, Storable))
    return " or ".join(dict.fromkeys(kind.__name__ for kind in kinds if not is_ours(kind)))


def _probe(movie: Movie, geometry: Geometry) -> dict[str, np.ndarray]:
    """Some voxels of the first, middle and last frames, and their fields."""
    frames = sorted({0, geometry.n_frames // 2, geometry.n_frames - 1})
    some = tuple(slice(None, None, math.ceil(n / PROBE_SIDE)) for n in geometry.matrix)
    with torch.random.fork_rng(devices=[]):
        # A model may draw random numbers, as a deep image prior does.
        torch.default_generator.manual_seed(0)
        probe = {"frames": [movie.frame(t, geometry.matrix)[some].clone() for t in frames]}
        if movie.motion is not None:
            probe["fields"] = [_field(movie, t, (PROBE_SIDE,) * len(some)) for t in frames]
    return {name: torch.stack(parts).numpy(force=True) for name, parts in probe.items()}


def _check_probe(movie: Movie, geometry: Geometry, file: h5py.File) -> None:
    changed = f"The class {_own_names(movie)} has changed since {file.filename} was saved"
    cure = "Put the class back as it was, or fit again."
    try:
        probe = _probe(movie, geometry)
    except MemoryError:
        raise
    except Exception as cause:
        raise OwnClassError(f"{changed}: drawing a frame now raises {cause!r}. {cure}") from cause
    for name, then in ((name, values[()]) for name, values in file["probe"].items()):
        error = np.linalg.norm(probe[name] - then) / max(float(np.linalg.norm(then)), 1e-12)
        if not error <= TOLERANCE:
            raise OwnClassError(
                f"{changed}: with the same weights, its {name} now differ by {error:.1%}. {cure}"
            )


def _drawn(movie: Movie, geometry: Geometry) -> Movie:
    frames, motion = range(geometry.n_frames), None
    images = torch.stack([movie.frame(t, geometry.matrix).cpu() for t in frames])
    if movie.motion is not None:
        fields = torch.stack([_field(movie, t, movie.motion.grid) for t in frames])
        motion = StateFields(fields.cpu(), torch.tensor(frames))
    return ResolvedMovie(len(frames), StateImages(images, torch.tensor(frames)), motion)


def _field(movie: Movie, frame: int, grid: tuple[int, ...]) -> Tensor:
    """(D, *grid), in fields of view."""
    field = movie.displacement(frame, grid)
    assert field is not None
    return field / field.new_tensor(grid).view(-1, *[1] * len(grid))
