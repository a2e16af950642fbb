"""One slice of several series through time, on one grid and at one brightness.

Users name places by voxel indices, as in `result[t][i, j, k]`. Here they become (row, column) of
the upright picture.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from mocoexp.analysis.masks import read_mask
from mocoexp.analysis.views import planes, white_level
from mocoexp.errors import InputError
from mocoexp.report.series import Series

Point = tuple[float, float]


class Cuts:
    """The grid and frames are those of the first series that has the most frames.

    images: (series, frames, rows, columns) magnitudes, where the first series' bright tissue is 1.
        Each of the others has the one gain that fits it best to the first.
    voxels: (D, rows, columns), the indices of each pixel.
    """

    def __init__(self, series: Sequence[Series], plane: str | int | None, index: int | None):
        self.geometry = max(series, key=lambda one: one.geometry.n_frames).geometry
        matrix, views = self.geometry.matrix, planes(self.geometry)
        named = [v for v in views if plane is None or str(plane).lower() in (v.name, str(v.across))]
        if not named:
            choices = ", ".join(v.name + f" or {v.across}" * (len(views) > 1) for v in views)
            raise InputError(f"There is no plane {plane}. The images have: {choices}.")
        self.plane = named[0]
        n_slices = 1 if self.plane.across is None else matrix[self.plane.across]
        self.index = checked_index("slice", n_slices // 2 if index is None else index, n_slices)
        ways = zip(self.plane.axes, self.plane.signs, strict=True)
        lines = [np.arange(matrix[axis])[::sign] for axis, sign in ways]
        self.voxels = np.full((len(matrix), *map(len, lines)), self.index)
        self.voxels[list(self.plane.axes)] = np.meshgrid(*lines, indexing="ij")

        self.images = np.stack([self._through_time(one) for one in series])
        self.images[0] /= white_level(self.images[0])
        for images in self.images[1:]:
            images /= images.max() or 1
            images *= np.vdot(images, self.images[0]) / (np.vdot(images, images) or 1)

    @property
    def shape(self) -> tuple[int, int]:
        return self.images.shape[2], self.images.shape[3]

    def point(self, voxel: Any, what: str) -> Point:
        """voxel: an index along each image axis, or along the two of the plane."""
        matrix, axes = self.geometry.matrix, sorted(self.plane.axes)
        try:
            given = np.array(voxel, float)
            along = dict(
                zip(axes, given[axes] if len(given) == len(matrix) else given, strict=True)
            )
        except (TypeError, ValueError):
            along = {}
        if not along or not all(0 <= along[axis] <= matrix[axis] - 1 for axis in axes):
            raise InputError(f"{what} is {voxel}, which is no voxel of images of shape {matrix}.")
        if len(given) == 3 and given[self.plane.across] != self.index:
            raise InputError(
                f"{what} is {voxel}, which does not lie in the slice {self.index} of axis "
                f"{self.plane.across}. Choose that slice, or leave out that index."
            )
        row, column = (
            float(along[axis] if sign > 0 else matrix[axis] - 1 - along[axis])
            for axis, sign in zip(self.plane.axes, self.plane.signs, strict=True)
        )
        return row, column

    def voxel(self, point: Point) -> str:
        """A point as the user would type it."""
        return ",".join(map(str, self.voxels[:, round(point[0]), round(point[1])]))

    def region(self, place: Any, radius: float, what: str) -> np.ndarray:
        """(rows, columns) weights: of a mask's file or array, or of a disc around a voxel."""
        if isinstance(place, str | os.PathLike):
            place = read_mask(place, self.geometry, what)
        if np.shape(place) == self.geometry.matrix:
            weights = np.asarray(place, np.float32)[tuple(self.voxels)]
        else:
            offsets = np.indices(self.shape) - np.round(self.point(place, what))[:, None, None]
            weights = (np.hypot(*offsets) <= radius).astype(np.float32)
        if not weights.sum() > 0:
            raise InputError(f"{what} has no voxel in the slice that is shown.")
        return weights

    def profiles(self, start: Point, end: Point) -> np.ndarray:
        """(series, points, frames) along a line."""
        n_points = round(float(np.hypot(*np.subtract(end, start)))) + 1
        points = np.linspace(start, end, n_points).T
        lines = [[ndimage.map_coordinates(x, points, order=1) for x in one] for one in self.images]
        return np.swapaxes(lines, 1, 2)

    def unusual_frame(self) -> int:
        """The frame that lies furthest from the mean, which a still picture would get wrong."""
        first = self._liveliest()
        return int(np.abs(first - first.mean(0)).sum((1, 2)).argmax())

    def busy_point(self, share: float) -> Point:
        """The middle of the box, `share` of the picture wide, with most change, or most edges."""
        first = self._liveliest()
        change = np.abs(np.diff(first, axis=0)).sum(0)
        if not change.any():
            change = ndimage.gaussian_gradient_magnitude(first[0], 1)
        widths = np.multiply(self.shape, share / 4)
        row, column = np.unravel_index(ndimage.gaussian_filter(change, widths).argmax(), self.shape)
        return float(row), float(column)

    def _liveliest(self) -> np.ndarray:
        """The first series that changes at all."""
        return next((x for x in self.images if np.ptp(x, axis=0).any()), self.images[0])

    def _through_time(self, series: Series) -> np.ndarray:
        own, grid = series.geometry, self.geometry
        places = self.voxels.astype(float)
        if own.matrix != grid.matrix or own.voxel_mm != grid.voxel_mm:
            if not (own.voxel_mm and grid.voxel_mm and len(own.matrix) == len(grid.matrix)):
                raise InputError(
                    f"{series.name} has the matrix {own.matrix}, and another run {grid.matrix}. "
                    "Runs on different grids can share a figure if their voxel sizes are known."
                )
            zoom = np.divide(grid.voxel_mm, own.voxel_mm)
            places = ((places.T - np.array(grid.matrix) // 2) * zoom + np.array(own.matrix) // 2).T
        frames = [series.frame_at(frame, grid.n_frames) for frame in range(grid.n_frames)]
        cuts = {
            frame: ndimage.map_coordinates(series.magnitude(frame), places, order=1)
            for frame in dict.fromkeys(frames)
        }
        return np.stack([cuts[frame] for frame in frames])


def checked_index(noun: str, index: int, count: int) -> int:
    if not (isinstance(index, int | np.integer) and -count <= index < count):
        raise InputError(f"There is no {noun} {index}. They are numbered from 0 to {count - 1}.")
    return int(index) % count
