"""What the analysis of a run found, and its file. Reading it needs no torch."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import h5py
import numpy as np

from mocoexp.analysis.drawing import draw_loops, draw_map, film_strip
from mocoexp.analysis.views import to_grey
from mocoexp.data.atomic import atomic_path
from mocoexp.data.writers.hdf5 import create_hdf5
from mocoexp.errors import InputError

FORMAT = "mocoexp analysis"
FORMAT_VERSION = 3


@dataclass(frozen=True)
class Stack:
    """Parallel slices through time.

    images: (frames, slices, height, width) uint8.
    arrows: (frames, slices, 2, rows, columns), how far tissue lies below and to the right of its
        mean place, in heights and widths of the slice.
    """

    name: str
    images: np.ndarray
    arrows: np.ndarray | None = None


@dataclass(frozen=True)
class Preview:
    """frames: those that were kept. white: bright tissue's signal; 255 is HEADROOM times that."""

    HEADROOM: ClassVar[float] = 1.25

    frames: list[int]
    white: float
    stacks: list[Stack]


@dataclass
class Measurements:
    """metrics: finite numbers by name.

    curves: title to label to values. `abscissae` has each title's axis: its name and its values.
    pictures: title to a 2D array, or to (H, W, 3) uint8 colours. Of those that are maps, `scales`
        has the (centre, span) of the colours, `units` what the colour bar says, and `backdrops`
        the (2, H, W) anatomy behind the map and the map's opacity.
    animations: title to (T, H, W) or (T, H, W, 3) uint8 pictures, and the s that each is shown.
    loops: title to the labels of two axes, and (2, N) curves by label.
    captions: title to what a reader must know of a picture, an animation or a loop.
    traces: the scan's "belt" and "ecg_s" for each readout, the run's "breath" and "beat" for each
        frame, and the heart's centre "heart_mm", where there are such.
        Later measurements start from them.
    previews: of the "run", and of the "truth" where that is known.
    frame: the one that image measures were taken in.
    notes: what could not be measured, and why; and how far to trust what was.
    warnings: those of the notes that are reasons to doubt the result or a measurement.
    """

    metrics: dict[str, float] = field(default_factory=dict)
    curves: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    pictures: dict[str, np.ndarray] = field(default_factory=dict)
    abscissae: dict[str, tuple[str, np.ndarray]] = field(default_factory=dict)
    scales: dict[str, tuple[float, float]] = field(default_factory=dict)
    previews: dict[str, Preview] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    frame_s: float | None = None
    units: dict[str, str] = field(default_factory=dict)
    backdrops: dict[str, np.ndarray] = field(default_factory=dict)
    animations: dict[str, tuple[np.ndarray, float]] = field(default_factory=dict)
    loops: dict[str, tuple[tuple[str, str], dict[str, np.ndarray]]] = field(default_factory=dict)
    captions: dict[str, str] = field(default_factory=dict)
    traces: dict[str, np.ndarray] = field(default_factory=dict)
    frame: int | None = None
    warnings: list[str] = field(default_factory=list)

    def save(self, path: str | Path) -> None:
        with atomic_path(path) as temporary, create_hdf5(temporary) as file:
            arrays = file.create_group("arrays")

            def keep(value: Any) -> Any:
                """Users name regions, so names stay in the JSON and arrays are only numbered."""
                if not isinstance(value, np.ndarray):
                    return vars(value)
                name = str(len(arrays))
                arrays.create_dataset(name, data=value, compression=1 if value.size > 999 else None)
                return {"$array": name}

            file["contents"] = json.dumps(self, default=keep)
            file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)

    @classmethod
    def open(cls, path: str | Path) -> Measurements:
        try:
            with h5py.File(path, "r") as file:
                if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                    raise InputError(f"{path} has the newer format {version}. Upgrade mocoexp.")

                def restore(entry: dict[str, Any]) -> Any:
                    name = entry.get("$array")
                    return file["arrays"][name][()] if isinstance(name, str) else entry

                found = cls(**json.loads(file["contents"][()], object_hook=restore))
        except (OSError, KeyError, TypeError, json.JSONDecodeError) as error:
            raise InputError(
                f"{path} is missing or damaged. Repeat the run in a new folder."
            ) from error
        stored: dict[str, Any] = found.previews
        found.previews = {
            name: Preview(entry["frames"], entry["white"], [Stack(**s) for s in entry["stacks"]])
            for name, entry in stored.items()
        }
        if version == 1:
            found._recover_traces()
        return found

    def _recover_traces(self) -> None:
        """The first format has the frame and the run's rhythms only in its pictures and curves."""
        for title, lines in self.curves.items():
            for start, name in (("Breathing, ", "breath"), ("Heartbeat, ", "beat")):
                if title.startswith(start):
                    self.traces[name] = next(iter(lines.values()))
        frames = (title.removeprefix("Frame ") for title in self.pictures)
        self.frame = next((int(number) for number in frames if number.isdigit()), None)

    def update(self, later: Measurements) -> None:
        """Take in further findings, which replace those of the same title."""
        for name, part in vars(later).items():
            if isinstance(part, dict):
                getattr(self, name).update(part)
        self.notes = list(dict.fromkeys(self.notes + later.notes))
        self.warnings = list(dict.fromkeys(self.warnings + later.warnings))

    def rendered_pictures(self, strips: bool = True) -> dict[str, np.ndarray]:
        """Each picture and loop as uint8, grey (H, W) or colour (H, W, 3).

        strips: add each animation too, as a few of its pictures side by side.
        """
        pixels = {title: self._rendered(title) for title in self.pictures}
        pixels |= {title: draw_loops(*loops) for title, loops in self.loops.items()}
        if strips:
            pixels |= {title: film_strip(frames) for title, (frames, _) in self.animations.items()}
        return pixels

    def _rendered(self, title: str) -> np.ndarray:
        picture = self.pictures[title]
        if title in self.scales:
            unit, backdrop = self.units.get(title), self.backdrops.get(title)
            return draw_map(picture, self.scales[title], unit, backdrop)
        return picture if picture.ndim == 3 else to_grey(picture)


# The name under which it was released.
Findings = Measurements
