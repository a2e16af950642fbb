"""The `dataset.*` keys that say how a file is read, checked once."""

from __future__ import annotations

import difflib
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Literal, NoReturn

from mocoexp.errors import InputError

# An array of the scan: found by its usual name (None), left out (False), or named by the user.
Choice = str | Literal[False] | None

ARRAYS = ("kspace", "trajectory", "weights", "maps", "noise", "belt", "truth")
UNITS = ("grid", "half", "one", "radians", "per_m", "per_cm", "per_mm", "radians_per_m")
# From the slowest in time to the fastest.
TIME_AXES = ("bins", "frames", "slow_partitions", "readouts", "partitions")
AXES = ("coils", "samples", *TIME_AXES, "encodes", "slices")
# These belong to a dataset's config too, but the pipeline acts on them.
PIPELINE_KEYS = ("_target_", "frames", "frame_s", "holdout")


@dataclass(frozen=True)
class Options:
    """conf/dataset/file.yaml explains each key. None leaves the matter to the reader."""

    matrix: tuple[int, ...] | None = None
    tr_s: float | None = None
    voxel_mm: tuple[float, ...] | None = None
    kspace: Choice = None
    trajectory: Choice = None
    weights: Choice = None
    maps: Choice = None
    noise: Choice = None
    belt: Choice = None
    truth: Choice = None
    axes: tuple[str, ...] | None = None
    samples: int | None = None
    components: tuple[int, ...] | None = None
    units: str | None = None
    weights_are: str | None = None
    encode: int | None = None
    slice: int | None = None
    belt_hz: float | None = None
    belt_start_s: float | None = None
    belt_column: str | None = None

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> Options:
        known = [field.name for field in fields(cls)]
        for key in keys.keys() - {*known, *PIPELINE_KEYS}:
            close = difflib.get_close_matches(key, known, 1)
            cure = f"Did you mean dataset.{close[0]}?" if close else f"Use {', '.join(known)}."
            raise InputError(f"There is no key dataset.{key}. {cure}")
        return cls(**{key: _check(key, keys[key]) for key in known if keys.get(key) is not None})


def _check(key: str, value: Any) -> Any:
    def refuse(wanted: str) -> NoReturn:
        raise InputError(f"dataset.{key} must be {wanted}, not {value!r}.")

    def number(item: Any, wanted: str, above: float = 0, whole: bool = False) -> Any:
        if isinstance(item, bool) or not isinstance(item, Real):
            refuse(wanted)
        if not above < float(item) < math.inf or (whole and float(item) % 1):
            refuse(wanted)
        return int(float(item)) if whole else float(item)

    is_list = isinstance(value, Iterable) and not isinstance(value, str)
    items = list(value) if is_list else [value]
    if key in ARRAYS:
        if value is False and key not in ("kspace", "trajectory"):
            return False
        if not isinstance(value, str | os.PathLike) or not os.fspath(value):
            refuse("a variable, a file or FILE:VARIABLE")
        return os.fspath(value)
    if key in ("matrix", "voxel_mm"):
        kind = "whole numbers" if key == "matrix" else "lengths"
        wanted = f"positive {kind}: one for all axes, or a list of 2 or 3"
        if not 1 <= len(items) <= 3:
            refuse(wanted)
        return tuple(number(item, wanted, whole=key == "matrix") for item in items)
    if key == "axes":
        if not all(item in AXES for item in items) or len(set(items)) < len(items):
            refuse(f"a list of different names from {', '.join(AXES)}")
        return tuple(items)
    if key == "components":
        wanted = "a list of 2 or 3 different component numbers, counted from 0"
        order = tuple(number(item, wanted, -1, whole=True) for item in items)
        if len(set(order)) < len(order) or len(order) not in (2, 3):
            refuse(wanted)
        return order
    if key in ("units", "weights_are"):
        names = UNITS if key == "units" else ("full", "root")
        return value if value in names else refuse(f"one of {', '.join(names)}")
    if key in ("encode", "slice"):
        return number(value, "a whole number from 0", -1, whole=True)
    if key == "samples":
        return number(value, "a positive whole number", whole=True)
    if key == "belt_start_s":
        return number(value, "a time in seconds", -math.inf)
    return str(value) if key == "belt_column" else number(value, "a positive number")


def pick(key: str, chosen: int | None, count: int, notes: list[str]) -> int:
    """Which of a file's `count` encodes or slices is read. They are never merged."""
    index = chosen or 0
    if index >= count:
        raise InputError(
            f"dataset.{key}={index}, but the file holds {count} {key}{'s' * (count != 1)}, "
            "counted from 0."
        )
    if count > 1:
        notes.append(f"The file holds {count} {key}s; number {index} is read (dataset.{key}).")
    return index
