"""What the analysis of a run found, and its file. Reading it needs no torch."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import h5py
import numpy as np

from mocoexp.analysis.views import to_colour, to_grey
from mocoexp.data.atomic import atomic_path
from mocoexp.data.writers.hdf5 import create_hdf5
from mocoexp.errors import InputError

FORMAT = "mocoexp analysis"
FORMAT_VERSION = 1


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
class Findings:
    """metrics: finite numbers by name.

    curves: title to label to values. `abscissae` has each title's axis: its name and its values.
    pictures: title to a 2D array. `scales` has the (centre, span) of those that are signed maps.
    previews: of the "run", and of the "truth" where that is known.
    notes: what could not be measured, and why.
    """

    metrics: dict[str, float] = field(default_factory=dict)
    curves: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    pictures: dict[str, np.ndarray] = field(default_factory=dict)
    abscissae: dict[str, tuple[str, np.ndarray]] = field(default_factory=dict)
    scales: dict[str, tuple[float, float]] = field(default_factory=dict)
    previews: dict[str, Preview] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    frame_s: float | None = None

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
    def open(cls, path: str | Path) -> Findings:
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
        return found

    def rendered_pictures(self) -> dict[str, np.ndarray]:
        """Each picture as uint8, grey (H, W) or colour (H, W, 3)."""
        return {
            title: to_colour(picture, *self.scales[title])
            if title in self.scales
            else to_grey(picture)
            for title, picture in self.pictures.items()
        }
