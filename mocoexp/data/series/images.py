"""Images over time, with as much of their geometry as their file holds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class ImageSeries:
    """images: (times, *matrix), in 2D or 3D.

    voxel_mm: (D,). interval_s: from one image to the next.
    directions: (D, 3), the unit vector of each axis in patient LPS space.
    first_mm: (3,), the LPS position of the first voxel.
    notes: one sentence for each thing that was inferred.
    """

    images: np.ndarray
    voxel_mm: np.ndarray | None = None
    interval_s: float | None = None
    directions: np.ndarray | None = None
    first_mm: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    def along(self, axes: list[int]) -> ImageSeries:
        """With these image axes in this order. Those left out must have one voxel."""
        dropped = [axis for axis in range(self.images.ndim - 1) if axis not in axes]
        images = self.images.transpose(0, *(axis + 1 for axis in (*axes, *dropped)))
        voxel_mm, directions = (
            None if values is None else values[axes] for values in (self.voxel_mm, self.directions)
        )
        images = images.reshape(images.shape[: 1 + len(axes)])
        return ImageSeries(images, voxel_mm, self.interval_s, directions, self.first_mm, self.notes)
