"""A run's curves and pictures, written to its folder and passed on to its tracker."""

from __future__ import annotations

import csv
import json
import logging
import re
import shutil
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from mocoexp.analysis.store import Findings
from mocoexp.data.atomic import atomic_path
from mocoexp.data.geometry import Geometry
from mocoexp.data.writers.movie import write_movie
from mocoexp.models.movie import Movie
from mocoexp.models.result import Result
from mocoexp.tracking.base import RunInfo, Tracker
from mocoexp.tracking.pictures import (
    draw_curves,
    draw_lines,
    movie_frames,
    preview_frames,
    snapshots,
)

HISTORY = "history.json"
PLOTS = "plots.json"
PREVIEW = "preview.gif"
# A run that takes this long writes a movie of its estimate so far.
LONG_RUN_S = 30.0
# The wait for the next snapshot or preview is at least this many times what the last one took.
WAIT_PER_COST = 30
Epochs = list[dict[str, float]]

log = logging.getLogger(__name__)


class Journal:
    """With `pictures` off it keeps the numbers only."""

    def __init__(self, folder: Path, tracker: Tracker, pictures: bool) -> None:
        self.folder = folder
        self.tracker = tracker
        self.pictures = pictures
        self.histories: dict[str, Epochs] = {}
        self.plots: dict[str, dict[str, Any]] = {}
        self.expected_s = 0.0
        self._start = self._preview_due = time.perf_counter()
        self._tracker_works = True

    def start(self, run: RunInfo) -> None:
        self._tell("start", run)

    def add_epoch(self, stage: str, epochs: Epochs) -> None:
        """Take a running stage's history, whose last epoch is new."""
        self.histories[stage] = epochs
        self._tell("scalars", stage, len(epochs), epochs[-1])

    def add_snapshots(self, stage: str, epoch: int, movie: Movie, geometry: Geometry) -> list[Path]:
        pictures = snapshots(movie, geometry).items()
        return [self._add_picture(stage, name, epoch, pixels) for name, pixels in pictures]

    def add_preview(self, movie: Movie, geometry: Geometry) -> None:
        """In a long run, show the estimate so far, so that a user can stop a bad one."""
        now = time.perf_counter()
        if max(self.expected_s, now - self._start) >= LONG_RUN_S and now >= self._preview_due:
            path = self.folder / PREVIEW
            level = logging.DEBUG if path.exists() else logging.INFO
            write_movie(path, preview_frames(movie, geometry), geometry.frame_s)
            log.log(level, "A first, coarse movie is in %s; it is renewed as the fit goes on", path)
            self._tell("movie", path)
            self._preview_due = now + WAIT_PER_COST * (time.perf_counter() - now)

    def add_stage(self, stage: str, stored: Path, reused: bool) -> None:
        """Take what a finished stage stored. A reused one is shown as if it had just run."""
        history = json.loads((stored / HISTORY).read_text())
        self.histories[stage] = history["epochs"]
        if reused:
            for epoch, values in enumerate(history["epochs"], 1):
                self._tell("scalars", stage, epoch, values)
            for picture in sorted(stored.glob("*.png")) if self.pictures else []:
                with atomic_path(path := self.folder / "snapshots" / picture.name) as temporary:
                    shutil.copyfile(picture, temporary)
                self._tell("picture", stage, path.stem.split("-")[1], len(history["epochs"]), path)
        self.plots[stage] = history["curves"]
        with atomic_path(self.folder / PLOTS) as temporary:
            temporary.write_text(json.dumps(self.plots))
        for title, lines in history["curves"].items():
            self._tell("curves", stage, title, lines)
            if self.pictures:
                path = self.folder / "snapshots" / f"{stage}-{_file_name(title)}.png"
                draw_lines(title, lines, path)
        self.write_curves()

    def replay(self) -> None:
        """Tell the tracker the stages' curves and pictures that a finished run's folder holds."""
        with (
            suppress(FileNotFoundError, ValueError, IndexError),
            (self.folder / "curves.csv").open(encoding="utf-8") as file,
        ):
            for (stage, epoch), rows in groupby(list(csv.reader(file))[1:], lambda row: row[:2]):
                self._tell("scalars", stage, int(epoch), {row[2]: float(row[3]) for row in rows})
        for path in sorted(self.folder.glob("snapshots/*-*-*.png")) if self.pictures else []:
            stage, name, epoch = path.stem.rsplit("-", 2)
            if epoch.isdigit() and stage != "analysis":
                self._tell("picture", stage, name, int(epoch), path)
        with suppress(FileNotFoundError, ValueError):
            for stage, plots in json.loads((self.folder / PLOTS).read_text()).items():
                for title, lines in plots.items():
                    self._tell("curves", stage, title, lines)
        if self.pictures and (self.folder / "movie.gif").exists():
            self._tell("movie", self.folder / "movie.gif")

    def add_findings(self, findings: Findings) -> None:
        for title, lines in findings.curves.items():
            self._tell("curves", "analysis", title, {k: v.tolist() for k, v in lines.items()})
        for title, pixels in findings.rendered_pictures().items() if self.pictures else ():
            self._add_picture("analysis", _file_name(title), 0, pixels)

    def add_result(self, result: Result) -> None:
        (self.folder / PREVIEW).unlink(missing_ok=True)
        if self.pictures:
            draw_curves(self.histories, self.folder / "curves.png")
            write_movie(self.folder / "movie.gif", movie_frames(result), result.geometry.frame_s)
            self._tell("movie", self.folder / "movie.gif")

    def metrics(self, values: Mapping[str, float]) -> None:
        self._tell("metrics", values)

    def calibration(self, figures: Mapping[str, float]) -> None:
        if figures:
            self._tell("scalars", "calibration", 1, figures)

    def warnings(self, sentences: Sequence[str]) -> None:
        self._tell("warnings", sentences)

    def finish(self, succeeded: bool) -> None:
        if not succeeded and self.histories:
            with suppress(OSError):
                self.write_curves()
        # A tracker that failed on the way may still hold a run open.
        self._tracker_works = True
        self._tell("finish", succeeded)

    def write_curves(self) -> None:
        with (
            atomic_path(self.folder / "curves.csv") as temporary,
            temporary.open("w", newline="", encoding="utf-8") as file,
        ):
            writer = csv.writer(file)
            writer.writerow(["stage", "epoch", "name", "value"])
            for stage, epochs in self.histories.items():
                for epoch, values in enumerate(epochs, 1):
                    writer.writerows((stage, epoch, *item) for item in values.items())

    def _add_picture(self, stage: str, name: str, epoch: int, pixels: np.ndarray) -> Path:
        path = self.folder / "snapshots" / f"{stage}-{name}-{epoch:04d}.png"
        with atomic_path(path) as temporary:
            Image.fromarray(pixels).save(temporary)
        self._tell("picture", stage, name, epoch, path)
        return path

    def _tell(self, method: str, *arguments: Any) -> None:
        if not self._tracker_works:
            return
        try:
            getattr(self.tracker, method)(*arguments)
        except Exception as error:
            self._tracker_works = False
            cause = str(error) or type(error).__name__
            log.warning("The tracker failed, and the run goes on without it: %s", cause)


def _file_name(title: str) -> str:
    """Titles hold the names that users gave to regions, which may not suit a file."""
    return re.sub(r"\W+", "_", title).strip("_")[:80]
