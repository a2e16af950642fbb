"""Slicing and windowing, shared by snapshots, movies and the report so that all look alike.

A volume may be on any grid that spans the geometry's field of view.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image

from mocoexp.data.geometry import Geometry

LEFT, POSTERIOR, SUPERIOR = range(3)
# Name to the patient axes that run down and to the right in a radiologist's view, with signs.
ANATOMICAL_PLANES = {
    "coronal": ((SUPERIOR, -1), (LEFT, 1)),
    "sagittal": ((SUPERIOR, -1), (POSTERIOR, 1)),
    "axial": ((POSTERIOR, 1), (LEFT, 1)),
}


@dataclass(frozen=True)
class Plane:
    """A way to cut a volume.

    axes: the image axes that run down and to the right. signs: -1 where one runs backwards.
    across: the axis that is cut; None in 2D. extent: height and width, in mm or else voxels.
    """

    name: str
    axes: tuple[int, int]
    signs: tuple[int, int]
    across: int | None
    extent: tuple[float, float]

    def cut(self, volume: np.ndarray, position: float = 0.0) -> np.ndarray:
        """The upright slice at `position`, in fields of view from the centre."""
        if self.across is not None:
            n = volume.shape[self.across]
            volume = volume.take(min(max(round(position * n) + n // 2, 0), n - 1), self.across)
        upright = volume if self.axes[0] < self.axes[1] else volume.T
        return upright[:: self.signs[0], :: self.signs[1]]

    def shape(self, longest: int) -> tuple[int, int]:
        """The height and width in square pixels, of which the longer is `longest`."""
        height, width = (max(1, round(longest * side / max(self.extent))) for side in self.extent)
        return height, width


def planes(geometry: Geometry) -> list[Plane]:
    """The one plane of a 2D scan or three of a 3D one, anatomical when directions are known."""
    n_axes = len(geometry.matrix)
    extent = np.multiply(geometry.matrix, geometry.voxel_mm or 1.0).tolist()
    found: list[tuple[str, tuple[int, int], tuple[int, int]]] = []
    if along := patient_axes(geometry):
        for name, ((down, down_sign), (right, right_sign)) in ANATOMICAL_PLANES.items():
            if down in along and right in along:
                signs = (along[down][1] * down_sign, along[right][1] * right_sign)
                found.append((name, (along[down][0], along[right][0]), signs))
    else:
        pairs = [(0, 1)] if n_axes == 2 else [(0, 2), (0, 1), (1, 2)]
        found = [(f"axes {down} and {right}", (down, right), (1, 1)) for down, right in pairs]
    return [
        Plane(
            name,
            axes,
            signs,
            3 - sum(axes) if n_axes == 3 else None,
            (extent[axes[0]], extent[axes[1]]),
        )
        for name, axes, signs in found
    ]


def patient_axes(geometry: Geometry) -> dict[int, tuple[int, int]]:
    """LEFT, POSTERIOR or SUPERIOR to the nearest image axis and its sign; empty when unknown."""
    if geometry.directions is None:
        return {}
    directions = np.array(geometry.directions)[: len(geometry.matrix)]
    orders = itertools.permutations(range(3), len(directions))
    best = max(orders, key=lambda order: np.abs(directions[range(len(order)), order]).sum())
    return {way: (axis, 1 if directions[axis, way] > 0 else -1) for axis, way in enumerate(best)}


def montage(volume: np.ndarray, geometry: Geometry, longest: int | None = None) -> np.ndarray:
    """The central slices side by side, in square pixels; magnitudes if the volume is complex.

    longest: pixels along the longest side of the field of view; by default at least 192.
    """
    return join_planes([plane.cut(volume) for plane in planes(geometry)], geometry, longest)


def projections(volume: np.ndarray, geometry: Geometry, longest: int | None = None) -> np.ndarray:
    """As `montage`, with the maximum intensity through the middle third of each direction."""
    cuts = []
    for plane in planes(geometry):
        slab = volume
        if plane.across is not None:
            n = volume.shape[plane.across]
            slab = np.abs(volume.take(range(n // 3, n - n // 3), plane.across))
            slab = slab.max(plane.across, keepdims=True)
        cuts.append(plane.cut(slab))
    return join_planes(cuts, geometry, longest)


def join_planes(
    cuts: Sequence[np.ndarray], geometry: Geometry, longest: int | None = None
) -> np.ndarray:
    """One slice for each of `planes(geometry)`, at one scale, in a row."""
    views = planes(geometry)
    scale = (longest or max(192, *geometry.matrix)) / max(max(plane.extent) for plane in views)
    tiles = [
        resample(cut, plane.shape(round(scale * max(plane.extent))))
        for cut, plane in zip(cuts, views, strict=True)
    ]
    height = max(len(tile) for tile in tiles)
    spare = [height - len(tile) for tile in tiles]
    margins = [((rows // 2, rows - rows // 2), (0, 0)) for rows in spare]
    return np.hstack([np.pad(*pair) for pair in zip(tiles, margins, strict=True)])


def resample(picture: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """A 2D array as float32 of another shape, without aliasing or overshoot."""
    values = np.abs(picture) if np.iscomplexobj(picture) else picture
    image = Image.fromarray(np.ascontiguousarray(values, np.float32))
    return np.array(image.resize((shape[1], shape[0]), Image.Resampling.BILINEAR))


def white_level(images: np.ndarray) -> float:
    """The magnitude to show as white: that of bright tissue, whatever a few hot voxels hold."""
    magnitudes = np.abs(images[np.isfinite(images)])
    if not magnitudes.any():
        return 1.0
    return float(np.percentile(magnitudes, 99.7) or magnitudes.max())


def to_grey(images: np.ndarray, white: float | None = None) -> np.ndarray:
    """Magnitudes of any shape as uint8. Window a whole series at once, or it will flicker."""
    fractions = np.nan_to_num(np.abs(images) / (white or white_level(images)))
    return (255 * fractions.clip(0, 1)).round().astype(np.uint8)


def to_colour(values: np.ndarray, centre: float = 0.0, span: float | None = None) -> np.ndarray:
    """(..., 3) uint8: blue at centre - span, white at the centre and red at centre + span."""
    offsets = np.nan_to_num(values - centre) / (span or white_level(values - centre))
    stops = np.array([(33, 102, 172), (247, 247, 247), (178, 24, 43)])
    channels = [np.interp(offsets, (-1, 0, 1), channel) for channel in stops.T]
    return np.stack(channels, -1).round().astype(np.uint8)
