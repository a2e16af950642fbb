"""The lungs in the reference frame, on the grid that they are measured on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage

from mocoexp.analysis import views
from mocoexp.analysis.gathering.context import TraceContext
from mocoexp.analysis.lungs.segmenting import find_air, find_lungs
from mocoexp.analysis.masks import read_mask
from mocoexp.analysis.options import Lungs
from mocoexp.operators.grids import resize_linear, scaled_matrix

# Lungs are measured on a grid of at most this many voxels a side.
LONGEST_SIDE = {2: 192, 3: 96}
N_SLICES = 4
# So far into the lungs, the bright tissue around them still rings and blurs.
EDGE_VOXELS = 2


@dataclass
class Chest:
    """The reference frame on the lungs' grid.

    fraction: of each voxel that is lung. core: the voxels that make the maps, clear of the edge.
    is_whole: the mask is all of the lungs, and not just the user's box.
    """

    context: TraceContext
    frame: int
    image: np.ndarray
    fraction: np.ndarray
    core: np.ndarray
    is_whole: bool

    @property
    def spacing(self) -> np.ndarray:
        return self.context.series.spacing * self.context.geometry.matrix / self.image.shape

    @property
    def voxel(self) -> float:
        return float(self.spacing.prod() ** (1 / self.core.ndim))

    def width(self, mask: np.ndarray) -> float:
        """The diameter of the largest ball in a mask, in the series' unit."""
        depth = ndimage.distance_transform_edt(np.pad(mask, 1), self.spacing).max()
        return float(2 * depth - self.voxel)

    def mapped(self, distance: int) -> np.ndarray:
        """The fraction of lung in voxels up to `distance` from the core."""
        return self.fraction * ndimage.maximum_filter(self.core, 2 * distance + 1)

    def slices(self, volume: np.ndarray) -> np.ndarray:
        """Cuts through the lungs in the first of the planes, coronal if known, side by side."""
        plane, places = views.planes(self.context.geometry)[0], [0.0]
        if plane.across is not None:
            n = self.fraction.shape[plane.across]
            indices = np.nonzero(self.fraction > self.fraction.max() / 2)[plane.across]
            places = (np.quantile(indices, (np.arange(N_SLICES) + 0.5) / N_SLICES) - n // 2) / n
        return np.hstack([views.resample(plane.cut(volume, at), plane.shape(192)) for at in places])


def find_chest(context: TraceContext, options: Lungs, frame: int) -> Chest | None:
    matrix, series = context.geometry.matrix, context.series
    grid = scaled_matrix(matrix, min(1, LONGEST_SIDE[len(matrix)] / max(matrix)))
    image = series.movie.frame(frame, grid, context.geometry.reach).abs().cpu().numpy()
    if options.mask is None:
        fraction = find_lungs(image)
    else:
        fraction = _regridded(
            read_mask(options.mask, context.geometry, "analysis.lungs.mask"), grid
        )
    is_whole = fraction is not None
    if fraction is None:
        fraction = box_fraction(context, grid)
    if fraction is None or not (inside := fraction > 0.5).any():
        return None
    # Air has no signal to lose, and would pass for a defect.
    has_signal = ~find_air(image, float(np.median(image[inside])))
    if has_signal[inside].mean() < 0.7:
        has_signal[:] = True  # The lung itself is as dark as air in this scan.
    cores = (
        has_signal & ndimage.binary_erosion(inside, iterations=n) for n in range(EDGE_VOXELS, 0, -1)
    )
    core = next((core for core in cores if core.sum() > 0.1 * inside.sum()), inside)
    return Chest(context, frame, image, fraction, core, is_whole)


def _regridded(values: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    return resize_linear(torch.from_numpy(values), grid).numpy()


def box_fraction(context: TraceContext, grid: tuple[int, ...]) -> np.ndarray | None:
    """The region `lung` as a mask, if there is one."""
    if (box := context.boxes.get("lung")) is None:
        return None
    fraction = np.zeros(context.geometry.matrix, np.float32)
    fraction[box] = 1
    return _regridded(fraction, grid)
