"""The frames behind a run, and its truth, for pictures at full resolution."""

from __future__ import annotations

import logging
import os
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mocoexp.analysis.store import Findings, Preview
from mocoexp.analysis.views import planes, resample, to_grey
from mocoexp.data.geometry import Geometry
from mocoexp.errors import InputError
from mocoexp.pipeline.run.folder import read_record, read_settings
from mocoexp.report.runs import STORED_ARRAYS, Run

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Series:
    """frames: a `Result`, or an array (frames, *matrix) that may lie on disk."""

    name: str
    frames: Any
    geometry: Geometry

    def magnitude(self, frame: int) -> np.ndarray:
        image = self.frames[frame]
        image = image.numpy(force=True) if hasattr(image, "numpy") else image
        magnitude = np.abs(image).astype(np.float32)
        if not np.isfinite(magnitude).all():
            raise InputError(f"Frame {frame} of {self.name} holds NaN or infinity.")
        return magnitude

    def frame_at(self, frame: int, n_frames: int) -> int:
        """Its frame that holds the middle of `frame`, when the scan is divided into `n_frames`."""
        return (2 * frame + 1) * self.geometry.n_frames // (2 * n_frames)


def open_series(runs: list[Run]) -> list[Series]:
    """An array takes the geometry of a result of its shape, if there is one among the runs."""
    from mocoexp.models.result import Result

    sources = [Result.open(x.folder) if x.series is None and x.folder else x.series for x in runs]
    known = [source.geometry for source in sources if hasattr(source, "geometry")]
    return [as_series(run.name, source, known) for run, source in zip(runs, sources, strict=True)]


def as_series(name: str, source: Any, known: list[Geometry]) -> Series:
    """source: a `Result`, an array of frames or one image, or a .npy file of those."""
    if hasattr(source, "geometry"):
        return Series(name, source, source.geometry)
    if isinstance(source, str | os.PathLike):
        try:
            source = np.load(Path(source).expanduser(), mmap_mode="r")
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"Cannot read {source} as a .npy file: {error}") from None
    shape = tuple(getattr(source, "shape", ()))
    for geometry in known:
        if shape == (geometry.n_frames, *geometry.matrix):
            return Series(name, source, geometry)
    for geometry in known:
        if geometry.matrix in (shape, shape[1:]):
            frames = source[None] if shape == geometry.matrix else source
            frame_s = geometry.frame_s and geometry.frame_s * geometry.n_frames / len(frames)
            return Series(name, frames, replace(geometry, n_frames=len(frames), frame_s=frame_s))
    if known or len(shape) not in (3, 4):
        wanted = (known[0].n_frames, *known[0].matrix) if known else "(frames, *matrix)"
        raise InputError(f"{name} has the shape {shape}, and the images have {wanted}.")
    return Series(name, source, Geometry(shape[1:], shape[0]))


def truth_of(run: Run, geometry: Geometry) -> Series | None:
    """What the run was scored against: from the cache, or else read or simulated again."""
    from mocoexp.pipeline.run.dataset import Dataset, read_truth

    if "psnr_db" not in run.metrics:
        return None
    try:
        truth = preview = None
        if run.folder is not None:
            settings, key = read_settings(run.folder), read_record(run.folder)["keys"]["prepare"]
            if cache := settings.get("cache_dir"):
                truth = read_truth(Path(cache, f"prepare-{key}"))
            with suppress(InputError):
                preview = Findings.open(run.folder / "analysis.h5").previews.get("truth")
        elif not run.settings or STORED_ARRAYS.search(run.shown("dataset.path")):
            raise InputError("The run was not kept. Give the array as truth=.")
        else:
            settings = run.series.config
        truth = truth or Dataset(settings).open().truth
        if truth is None or tuple(truth.images.shape[1:]) != geometry.matrix:
            raise InputError("The scan has none on the result's grid.")
        series = as_series("truth", truth.images, [geometry])
        if preview and not _matches(series, preview):
            raise InputError("Its file, or the code that simulates it, has changed since the run.")
    except (InputError, OSError, KeyError) as error:
        log.warning("The truth of run %s is left out. %s", run.name, error)
        return None
    return series


def _matches(truth: Series, preview: Preview) -> bool:
    """Whether the truth still gives the small pictures that the run kept of it."""
    index, images = len(preview.frames) // 2, preview.stacks[0].images
    if preview.frames[index] >= truth.geometry.n_frames:
        return False
    kept = images[index, images.shape[1] // 2]
    cut = planes(truth.geometry)[0].cut(truth.magnitude(preview.frames[index]))
    greys = to_grey(resample(cut, kept.shape), Preview.HEADROOM * preview.white)
    return bool(np.abs(greys.astype(int) - kept).max() <= 2)
