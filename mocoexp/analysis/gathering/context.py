"""One run under analysis: what was gathered from its frames, and what has been found so far."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from mocoexp.analysis import signals
from mocoexp.analysis.accuracy import TruthComparison
from mocoexp.analysis.gathering.series import MovieFrames, gather
from mocoexp.analysis.perfusion import PerfusionComparison
from mocoexp.analysis.regions import (
    Box,
    Diaphragm,
    Region,
    body_mask,
    find_diaphragm,
    orient_diaphragm,
    place,
)
from mocoexp.analysis.store import Measurements
from mocoexp.analysis.views import white_level
from mocoexp.data.scan import Truth
from mocoexp.data.writers.movie import write_movie

SLOWEST_PICTURE_S = 0.25

log = logging.getLogger(__name__)


class AnalysisContext:
    """What has been found of a series so far.

    folder: where tables and volumes go; None writes none.
    """

    def __init__(
        self,
        series: MovieFrames,
        found: Measurements,
        folder: Path | None,
        truth: Truth | None = None,
    ) -> None:
        self.series, self.geometry, self.truth = series, series.geometry, truth
        self.found, self.folder = found, folder

    def skip(self, what: str, why: str, asked: bool = False) -> None:
        """asked: the user set a key for it, and so must not miss that it is left out."""
        (self.warn if asked else self.note)(f"No {what}: {why}.")

    def warn(self, sentence: str) -> None:
        """A reason to doubt a measurement. It joins the run's warnings."""
        if sentence not in self.found.warnings:
            self.found.warnings.append(sentence)
        self.note(sentence, logging.WARNING)

    def note(self, sentence: str, level: int = logging.INFO) -> None:
        if sentence not in self.found.notes:
            self.found.notes.append(sentence)
        log.log(level, "%s", sentence)

    def record(self, **metrics: float) -> None:
        self.found.metrics |= {name: float(x) for name, x in metrics.items() if math.isfinite(x)}

    def plot(self, title: str, curves: Mapping[str, np.ndarray]) -> None:
        """Curves that span the scan, with any number of points each."""
        frame_s, n_points = self.geometry.frame_s, max(map(len, curves.values()))
        times = (np.arange(n_points) + 0.5) * self.series.n_frames / n_points
        if n_points > 1:
            self.found.abscissae[title] = (
                ("time, s", times * frame_s) if frame_s else ("frame", times - 0.5)
            )
            self.found.curves[title] = {
                label: np.asarray(values, np.float32)[np.arange(n_points) * len(values) // n_points]
                for label, values in curves.items()
            }

    def animate(self, title: str, pictures: np.ndarray, frame_s: float | None) -> None:
        """Keep uint8 pictures over time. Those of long frames are played faster than life."""
        shown_s = min(frame_s or SLOWEST_PICTURE_S, SLOWEST_PICTURE_S)
        self.found.animations[title] = (pictures, shown_s)
        if self.folder is not None:
            write_movie(self.folder / f"{title.lower().replace(' ', '_')}.gif", pictures, shown_s)

    def place(self, regions: dict[str, Region]) -> dict[str, Box]:
        if self.geometry.voxel_mm is None:
            if regions:
                self.skip("regions", "the voxel size is unknown; give dataset.voxel_mm")
            return {}
        boxes = {}
        for name, region in regions.items():
            if box := place(region, self.geometry.matrix, self.geometry.voxel_mm):
                boxes[name] = box
            else:
                self.skip(f"region {name}", "it lies outside the field of view")
        return boxes


class TraceContext(AnalysisContext):
    """Streams a series once. Each family of measures then adds to `found`."""

    def __init__(
        self,
        series: MovieFrames,
        truth: Truth | None,
        regions: dict[str, Region],
        folder: Path | None = None,
    ) -> None:
        super().__init__(series, Measurements(frame_s=series.geometry.frame_s), folder, truth)
        self.boxes = self.place((truth.regions if truth else {}) | regions)
        mean, frames, pairs = series.scout()
        self.body = body_mask(mean, white_level(mean))
        self.scouts = {int(frames[at]): pairs[at] for at in np.ndindex(frames.shape)}
        self.diaphragm: Diaphragm | None
        if "diaphragm" in self.boxes:
            self.diaphragm = orient_diaphragm(self.boxes["diaphragm"], mean, self.geometry)
        else:
            self.diaphragm = find_diaphragm(pairs, self.body, self.geometry)

        self.accuracy = self.tracks = self.perfusion = self.true_breathing = None
        if truth is not None:
            shape = (series.n_frames, *self.geometry.matrix)
            if truth.images.shape != shape:
                self.skip("PSNR and SSIM", f"the truth is {truth.images.shape}, the run {shape}")
            elif not any(truth.images[frame].any() for frame in range(series.n_frames)):
                self.skip("PSNR and SSIM", "the truth is empty")
            else:
                self.accuracy, self.tracks = TruthComparison(truth.images), truth.tracks
                if truth.tissue_tracks is not None:
                    self.perfusion = PerfusionComparison(truth, series.spacing.tolist())
            if truth.breathing is not None and np.ptp(truth.breathing) > 0:
                self.true_breathing = signals.per_frame(truth.breathing, series.n_frames)
        self.traces = gather(
            series,
            self.body,
            self.boxes,
            self.diaphragm,
            self.accuracy,
            self.tracks,
            self.perfusion,
        )
