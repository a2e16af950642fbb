"""A point or a mask that is given in one frame, tracked through all by the fields."""

from __future__ import annotations

import csv
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage

from mocoexp.analysis import views
from mocoexp.analysis.drawing import outlined
from mocoexp.analysis.gathering.context import AnalysisContext
from mocoexp.analysis.gathering.series import MovieFrames
from mocoexp.analysis.masks import read_mask, touches_edge, volume_unit, write_volume, write_volumes
from mocoexp.analysis.options import Target
from mocoexp.data.atomic import atomic_path
from mocoexp.data.geometry import Geometry
from mocoexp.data.writers.nifti import lps_affine
from mocoexp.errors import InputError
from mocoexp.operators.warping.fields import compose_fields, field_at, invert_fields
from mocoexp.operators.warping.warp import warp

PATIENT_AXES = ("left", "posterior", "superior")
N_SHOWN_FRAMES = 40
RING_VOXELS = 1.5
# A point that its field misses by more than this many voxels lies where the field folds.
MAX_MISS = 0.25


def locate(name: str, target: Target, geometry: Geometry) -> np.ndarray:
    """A mask's (*matrix) fractions, or a point's (D,) voxel indices."""
    matrix, key = np.array(geometry.matrix), f"analysis.follow.{name}"
    if target.mask is not None:
        return read_mask(target.mask, geometry, f"{key}.mask")
    if target.point is not None:
        index = np.divide(target.point, geometry.voxel_mm or 1.0) + matrix // 2
    elif target.patient is not None:
        index = np.linalg.solve(lps_affine(geometry), [*target.patient, 1])[:3]
        if len(matrix) == 2 and abs(index[2]) > 2 * max(geometry.voxel_mm or [1.0]):
            raise InputError(f"{key} lies {abs(index[2]):.0f} mm from the slice. Check its signs.")
        index = index[: len(matrix)]
    else:
        index = np.array(target.voxel, float)
    if not _is_inside(index, matrix):
        raise InputError(
            f"{key} lies at voxel {index.round(1).tolist()}, outside the matrix "
            f"{matrix.tolist()}. Check its unit and the order of its axes."
        )
    return index


def track_point(series: MovieFrames, index: np.ndarray, frame: int) -> tuple[np.ndarray, float]:
    """The (frames, D) voxel indices of the tissue at `index` in `frame`, and the worst miss."""
    first, matrix = series.field(frame), np.array(series.geometry.matrix)
    point = first.new_tensor((index - matrix // 2) / matrix).view(1, -1, *[1] * len(matrix))
    in_template = point + field_at(first, point)
    places, misses = np.empty((2, series.n_frames, len(matrix)))
    for later in range(series.n_frames):
        field = series.field(later)
        place = in_template + invert_fields(field, points=in_template)
        places[later] = place.flatten().tolist()
        misses[later] = (place + field_at(field, place) - in_template).flatten().tolist()
    return places * matrix + matrix // 2, float(np.abs(misses * matrix).max())


def track_mask(series: MovieFrames, mask: np.ndarray, frame: int) -> Iterator[np.ndarray]:
    """Each frame's (*matrix) fractions of the tissue that fills `mask` in `frame`."""
    back = invert_fields(series.field(frame))
    fractions = torch.from_numpy(mask).to(back.device)[None]
    for later in range(series.n_frames):
        yield warp(fractions, compose_fields(back, series.field(later)))[0].cpu().numpy()


def measure_target(context: AnalysisContext, name: str, target: Target, default_frame: int) -> None:
    series, geometry = context.series, context.geometry
    if series.movie.motion is None:
        cure = "this result has no fields to track it by"
        return context.skip(f"path of {name}", cure, asked=True)
    frame = default_frame if target.frame is None else target.frame
    given, matrix = locate(name, target, geometry), np.array(geometry.matrix)
    places, voxels = np.zeros((series.n_frames, len(matrix))), np.zeros(series.n_frames)
    if target.mask is None:
        places, miss = track_point(series, given, frame)
        if miss > MAX_MISS:
            context.warn(f"The fields fold at {name}, so its path is unsure by {miss:.1f} voxels.")
    envelope, shown = np.zeros(geometry.matrix, np.float32), _Film(series)

    def volumes() -> Iterator[np.ndarray]:
        if target.mask is None:
            moved: Iterator[np.ndarray] = (_marker(place, geometry) for place in places)
        else:
            moved = track_mask(series, given, frame)
        for later, fractions in enumerate(moved):
            voxels[later] = fractions.sum(dtype=float)
            if target.mask is not None:
                places[later] = ndimage.center_of_mass(fractions) if voxels[later] > 0 else np.nan
            np.maximum(envelope, fractions, out=envelope)
            shown.add(later, places[later], None if target.mask is None else fractions)
            yield fractions

    if context.folder is None:
        for _ in volumes():
            pass
    else:
        write_volumes(context.folder / f"follow_{name}.nii.gz", geometry, volumes())
        write_volume(context.folder / f"follow_{name}_envelope.nii.gz", geometry, envelope)
    if not _is_inside(places, matrix) or (
        target.mask and touches_edge(envelope) > touches_edge(given)
    ):
        context.warn(f"{name} reaches the edge of the image, where its path cannot be trusted.")
    columns = _table(geometry, places, frame, None if target.mask is None else voxels)
    if context.folder is not None:
        _write_table(context.folder / f"follow_{name}.csv", columns)
    _report(context, name, columns, frame)
    context.animate(f"Following {name}", np.stack(shown.pictures), geometry.frame_s)
    context.found.captions[f"Following {name}"] = (
        f"It was given in frame {frame}. The slices pass through its centre in each frame."
    )
    return None


class _Film:
    """The first frames, cut through the tissue and with its outline."""

    def __init__(self, series: MovieFrames) -> None:
        self.series, self.white = series, 0.0
        self.pictures: list[np.ndarray] = []

    def add(self, frame: int, place: np.ndarray, fractions: np.ndarray | None) -> None:
        if frame >= N_SHOWN_FRAMES:
            return
        geometry, image = self.series.geometry, self.series.magnitude(frame)
        place, matrix = np.nan_to_num(place), np.array(geometry.matrix)
        if fractions is None:
            axes = zip(np.ix_(*map(np.arange, image.shape)), place, strict=True)
            distance = np.sqrt(sum((along - at) ** 2 for along, at in axes))
            fractions = 0.5 + RING_VOXELS - distance
        at = (place - matrix // 2) / matrix
        picture, marked = (
            views.join_planes(
                [plane.cut(volume, at[plane.across or 0]) for plane in views.planes(geometry)],
                geometry,
            )
            for volume in (image, fractions)
        )
        self.white = self.white or views.white_level(picture)
        self.pictures.append(outlined(picture, marked, self.white))


def _is_inside(indices: np.ndarray, matrix: np.ndarray) -> bool:
    return bool(((indices >= -0.5) & (indices <= matrix - 0.5)).all())


def _marker(place: np.ndarray, geometry: Geometry) -> np.ndarray:
    """A unit of weight, shared among the voxels around a point so that it is their centroid."""
    marker = np.ones((), np.float32)
    for at, n in zip(place, geometry.matrix, strict=True):
        marker = np.multiply.outer(marker, (1 - np.abs(np.arange(n) - at)).clip(0), dtype="f4")
    return marker


def _table(
    geometry: Geometry, places: np.ndarray, frame: int, voxels: np.ndarray | None
) -> dict[str, np.ndarray]:
    frames = np.arange(len(places))
    columns: dict[str, np.ndarray] = {"frame": frames}
    if geometry.frame_s is not None:
        columns["time_s"] = (frames + 0.5) * geometry.frame_s
    in_mm = (places - np.array(geometry.matrix) // 2) * geometry.voxel_mm
    columns |= {f"axis{axis}_mm": along for axis, along in enumerate(in_mm.T)}
    if geometry.directions is not None:
        affine = lps_affine(geometry)
        in_patient = places @ affine[:3, : places.shape[1]].T + affine[:3, 3]
        columns |= {f"{way}_mm": x for way, x in zip(PATIENT_AXES, in_patient.T, strict=True)}
    columns["distance_mm"] = np.linalg.norm(in_mm - in_mm[frame], axis=1)
    if voxels is not None:
        noun, unit, per_voxel = volume_unit(geometry)
        columns[f"{noun}_{unit}"] = voxels * per_voxel
    return columns


def _write_table(path: Path, columns: dict[str, np.ndarray]) -> None:
    with atomic_path(path) as temporary, temporary.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows(
            zip(*(values.round(3).tolist() for values in columns.values()), strict=True)
        )


def _report(
    context: AnalysisContext, name: str, columns: dict[str, np.ndarray], frame: int
) -> None:
    geometry = context.geometry
    ways = [f"axis{axis}" for axis in range(len(geometry.matrix))]
    ways = list(PATIENT_AXES) if geometry.directions else ways
    shifts = {way: columns[f"{way}_mm"] - columns[f"{way}_mm"][frame] for way in ways}
    context.plot(f"Path of {name}, mm", shifts)
    context.record(**{f"travel_mm_{name}": np.fmax.reduce(columns["distance_mm"])})
    noun, unit, _ = volume_unit(geometry)
    if (sizes := columns.get(f"{noun}_{unit}")) is not None:
        context.plot(f"{noun.capitalize()} of {name}, {unit}", {name: sizes})
