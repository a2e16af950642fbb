"""Slices at any angle through a 3D image, such as the heart's short axis."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from mocoexp.analysis.options import View
from mocoexp.data.geometry import Geometry
from mocoexp.data.writers.nifti import lps_affine
from mocoexp.errors import InputError

# From the base of a typical adult's left ventricle to its apex, in LPS: 45 degrees from the front
# to the left, and 25 degrees down.
TYPICAL_LONG_AXIS = (0.64, -0.64, -0.42)
SPLINE_MARGIN = 6


class Slices:
    """A stack of square slices. `geometry` places it, with the axes down, right and across.

    default_centre: in mm from the centre voxel, for a view that gives none.
    """

    def __init__(
        self, name: str, view: View, source: Geometry, default_centre: np.ndarray | None
    ) -> None:
        assert source.voxel_mm is not None
        spacing, matrix, affine = (
            np.array(source.voxel_mm),
            np.array(source.matrix),
            lps_affine(source),
        )
        to_patient = affine[:3, :3] / spacing
        centre = next(
            np.array(c, float) for c in (view.centre, default_centre, (0, 0, 0)) if c is not None
        )
        if (np.abs(centre) > spacing * matrix / 2).any():
            raise InputError(f"analysis.views.{name}.centre lies outside the image. Give it in mm.")
        long_axis = np.array(TYPICAL_LONG_AXIS)
        if view.apex is not None:
            long_axis = to_patient @ (view.apex - centre)
            if not long_axis.any():
                raise InputError(f"analysis.views.{name}.apex is its centre. Give the heart's tip.")
        down = np.array([0, 0, -1.0]) if source.directions else to_patient[:, 0]
        if isinstance(view.plane, str):
            axes = _heart_axes(view.plane, long_axis, down)
        else:
            axes = _upright(to_patient @ view.plane, down)
        pixel = float(spacing.min())
        side = int(
            np.clip(round((view.size or (spacing * matrix).max() / 2) / pixel), 2, 2 * matrix.max())
        )
        shape, steps = (side, side, view.slices), np.array([pixel, pixel, view.gap])
        # The stack's middle is its centre even where the number of slices is even.
        middle = centre + to_patient.T @ axes[2] * view.gap * (view.slices % 2 == 0) / 2
        self.geometry = replace(
            source,
            matrix=shape,
            voxel_mm=tuple(steps),
            reach=None,
            directions=tuple(map(tuple, axes)),
            centre_mm=tuple(to_patient @ middle + source.centre_mm),
        )
        to_source = np.linalg.solve(affine, lps_affine(self.geometry))
        indices = np.tensordot(to_source[:3, :3], np.indices(shape), 1).T + to_source[:3, 3]
        low = (indices.min((0, 1, 2)).astype(int) - SPLINE_MARGIN).clip(0, matrix - 1)
        high = (indices.max((0, 1, 2)).astype(int) + SPLINE_MARGIN).clip(low + 1, matrix)
        self._box, self._indices = tuple(map(slice, low, high)), (indices - low).T

    def cut(self, magnitude: np.ndarray) -> np.ndarray:
        """(side, side, slices) of a (*matrix) image, by cubic splines; zero outside it."""
        return ndimage.map_coordinates(magnitude[self._box], self._indices).clip(0)


def _upright(look: np.ndarray, down: np.ndarray) -> np.ndarray:
    """Rows down, right and into the picture, for one who looks along `look`."""
    look = look / np.linalg.norm(look)
    if abs(look @ down) > 0.95:
        down = np.array([0, 1.0, 0])
    down = down - (down @ look) * look
    down /= np.linalg.norm(down)
    return np.array([down, np.cross(down, look), look])


def _heart_axes(plane: str, long_axis: np.ndarray, down: np.ndarray) -> np.ndarray:
    """The short axis is seen from the apex, and its slices run from the base to there."""
    inferior, lateral, to_base = _upright(-long_axis, down)
    return np.array(
        {
            "short_axis": (inferior, lateral, -to_base),
            "two_chamber": (inferior, to_base, lateral),
            "four_chamber": (to_base, lateral, inferior),
        }[plane]
    )
