"""The `dataset.*` keys that say how a file is read, checked once."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, get_args

import numpy as np

from mocoexp.constraints import Count, Index, Length, Positive, Range, checked
from mocoexp.errors import InputError

# A variable, a file or FILE:VARIABLE.
Name = Annotated[str, Length(1)]
# An array of the scan: found by its usual name (None), left out (False), or named by the user.
Choice = Name | Literal[False] | None
Finite = Annotated[float, Range()]
Unit = Literal["grid", "half", "one", "radians", "per_m", "per_cm", "per_mm", "radians_per_m"]
# From the slowest in time to the fastest.
TimeAxis = Literal["bins", "frames", "averages", "slow_partitions", "readouts", "partitions"]
Axis = Literal["coils", "samples", TimeAxis, "encodes", "slices"]

ARRAYS = ("kspace", "trajectory", "weights", "maps", "noise", "belt", "truth")
UNITS, TIME_AXES, AXES = get_args(Unit), get_args(TimeAxis), get_args(Axis)


@checked("dataset")
@dataclass(frozen=True)
class Options:
    """conf/dataset/file.yaml explains each key. None leaves the matter to the reader."""

    matrix: Count | Annotated[tuple[Count, ...], Length(1, 3)] | None = None
    tr_s: Positive | None = None
    voxel_mm: Positive | Annotated[tuple[Positive, ...], Length(1, 3)] | None = None
    kspace: Name | None = None
    trajectory: Name | None = None
    weights: Choice = None
    maps: Choice = None
    noise: Choice = None
    belt: Choice = None
    truth: Choice = None
    axes: tuple[Axis, ...] | None = None
    samples: Count | None = None
    components: Annotated[tuple[Index, ...], Length(2, 3)] | None = None
    units: Unit | None = None
    weights_are: Literal["full", "root", "density"] | None = None
    encode: Index | Literal["all"] | None = None
    slice: Index | Literal["all"] | None = None
    belt_hz: Positive | None = None
    belt_start_s: Finite | None = None
    belt_column: str | int | None = None
    conjugate: bool | None = None
    shift_mm: Annotated[tuple[Finite, ...], Length(2, 3)] | None = None
    partitions: Count | None = None
    measurement: Index | None = None
    # These belong to a dataset's config too, but the pipeline acts on them.
    frames: Any = None
    frame_s: Any = None
    holdout: Any = None

    def __post_init__(self) -> None:
        for key in ("axes", "components"):
            items = getattr(self, key) or ()
            if len(set(items)) < len(items):
                raise InputError(f"dataset.{key} must not name one twice, as {list(items)} does.")

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> Options:
        given = {key: value for key, value in keys.items() if key != "_target_"}
        # A known key's None needs no check, and the checker is slow to import.
        known = cls.__dataclass_fields__
        return cls(**{k: _plain(v) for k, v in given.items() if v is not None or k not in known})


def _plain(value: Any) -> Any:
    """Any list as a tuple, a path as text, and a whole number as an int."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Iterable) and not isinstance(value, str | Mapping):
        return tuple(map(_plain, value))
    is_whole = isinstance(value, float) and math.isfinite(value) and value.is_integer()
    return int(value) if is_whole else value


def pick(key: str, chosen: int | str | None, count: int, notes: list[str]) -> int:
    """Which of a file's `count` encodes or slices is read. They are never merged unasked."""
    if isinstance(chosen, str):
        if count > 1:
            raise InputError(
                f"The {count} {key}s of this file cannot be joined: dataset.{key}=all."
            )
        return 0
    index = chosen or 0
    if index >= count:
        raise InputError(
            f"dataset.{key}={index}, but the file holds {count} {key}{'s' * (count != 1)}, "
            "counted from 0."
        )
    if count > 1:
        notes.append(f"The file holds {count} {key}s; number {index} is read (dataset.{key}).")
    return index
