"""The keys of conf/analysis, and their checks."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import numpy as np

from mocoexp.analysis.regions import parse_regions
from mocoexp.constraints import Count, Index, Length, Positive, Range, checked
from mocoexp.data.geometry import Geometry
from mocoexp.errors import InputError

Cycle = Literal["breath", "heartbeat"]
HeartPlane = Literal["short_axis", "two_chamber", "four_chamber"]
Vector = Annotated[Sequence[Annotated[float, Range(-1e5, 1e5)]], Length(2, 3)]
FileName = str | os.PathLike


@dataclass(frozen=True)
class Lungs:
    """conf/analysis/default.yaml explains the keys."""

    enabled: bool = True
    mask: FileName | None = None
    frames: Annotated[int, Range(2)] = 64
    smoothing_mm: Positive | None = None
    defect_share: Annotated[float, Range(above=0, below=1)] = 0.5


@dataclass(frozen=True)
class Target:
    """Tissue to track, given in one of four ways.

    point: mm from the centre voxel along the image axes. voxel: its indices.
    patient: mm to the left, back and head (LPS), as DICOM gives them. mask: a file.
    frame: the one that it is given in; None is that of `analysis.frame`.
    """

    point: Vector | None = None
    voxel: Vector | None = None
    patient: Annotated[Vector, Length(3, 3)] | None = None
    mask: FileName | None = None
    frame: Index | None = None


@dataclass(frozen=True)
class View:
    """An oblique stack of slices. Points are in mm from the centre voxel along the image axes.

    plane: one of the heart's, or the normal of the slices along the image axes.
    centre: of the stack; None is that of the region `heart`, or else where the beat is
        strongest, or else that of the image.
    apex: the tip of the left ventricle. With `centre` it gives the heart's long axis.
    size: the side of a slice; None is half the longest side of the field of view.
    gap: from one slice to the next.
    """

    plane: HeartPlane | Vector = "short_axis"
    centre: Vector | None = None
    apex: Vector | None = None
    size: Positive | None = None
    slices: Annotated[int, Range(1, 64)] = 1
    gap: Positive = 10.0


@checked("analysis")
@dataclass
class Options:
    """conf/analysis/default.yaml explains the keys. Groups may be given as plain mappings."""

    regions: Any = None
    frame: Index | None = None
    heart_band_hz: Annotated[Sequence[Positive], Length(2, 2)] = (0.7, 2.5)
    heart_pass_hz: Positive = 0.05
    lungs: Lungs = field(default_factory=Lungs)
    follow: Mapping[str, Target] = field(default_factory=dict)
    cycles: Sequence[Cycle] = ()
    phases: Annotated[Count, Range(2, 100)] = 10
    views: Mapping[str, View] = field(default_factory=dict)
    halves: bool = False

    def __post_init__(self) -> None:
        self.lungs = _built(Lungs, self.lungs)
        self.follow = {str(name): _built(Target, keys) for name, keys in self.follow.items()}
        self.views = {str(name): _built(View, keys) for name, keys in self.views.items()}
        if self.heart_band_hz[0] >= self.heart_band_hz[1]:
            raise InputError(
                f"analysis.heart_band_hz is {self.heart_band_hz}. Give a band such as [0.7,2.5]."
            )
        for group, names in (("follow", self.follow), ("views", self.views)):
            for name in names:
                if not re.fullmatch(r"\w[\w-]{0,59}", name):
                    raise InputError(
                        f"analysis.{group}.{name} will name files, so use up to 60 letters, "
                        "digits, - and _."
                    )

    def check(self, geometry: Geometry) -> None:
        """Refuse what does not suit this scan."""
        parse_regions(self.regions, len(geometry.matrix))
        _check_frame("analysis.frame", self.frame, geometry)
        for name, target in self.follow.items():
            _check_target(f"analysis.follow.{name}", target, geometry)
        for name, view in self.views.items():
            _check_view(f"analysis.views.{name}", view, geometry)


def _built(kind: Any, keys: Any) -> Any:
    return keys if isinstance(keys, kind) else kind(**keys)


def _check_frame(key: str, frame: int | None, geometry: Geometry) -> None:
    if frame is not None and frame >= geometry.n_frames:
        raise InputError(f"{key} is {frame}. Give 0 to {geometry.n_frames - 1}, or null.")


def _check_target(key: str, target: Target, geometry: Geometry) -> None:
    ways = ("point", "voxel", "patient", "mask")
    if sum(getattr(target, way) is not None for way in ways) != 1:
        raise InputError(f"{key} needs exactly one of the keys {', '.join(ways)}.")
    _check_frame(f"{key}.frame", target.frame, geometry)
    if geometry.voxel_mm is None:
        raise InputError(f"{key} needs the voxel size for its table. Give dataset.voxel_mm.")
    if target.patient is not None and geometry.directions is None:
        raise InputError(
            f"{key}.patient needs to know how the scan lies in the patient, and the file does "
            "not say. Give `point` or `voxel` instead."
        )
    for way in ("point", "voxel"):
        if (place := getattr(target, way)) is not None and len(place) != len(geometry.matrix):
            raise InputError(
                f"{key}.{way} needs {len(geometry.matrix)} numbers, one for each axis."
            )


def _check_view(key: str, view: View, geometry: Geometry) -> None:
    if len(geometry.matrix) != 3 or geometry.voxel_mm is None:
        raise InputError(f"{key} needs a 3D scan with a known voxel size (dataset.voxel_mm).")
    for name in ("plane", "centre", "apex"):
        value = getattr(view, name)
        if not (value is None or isinstance(value, str) or len(value) == 3):
            raise InputError(f"{key}.{name} needs three numbers, one for each axis.")
    if not isinstance(view.plane, str):
        if not np.any(view.plane):
            raise InputError(f"{key}.plane is zero. Give the normal of the slices.")
    elif geometry.directions is None and (view.apex is None or view.plane != "short_axis"):
        raise InputError(
            f"{key}.plane={view.plane} needs to know how the scan lies in the patient, and the "
            "file does not say. Give the normal instead, such as plane:[1,-1,1]."
        )
