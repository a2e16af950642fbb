"""Quick gridded images of each coil, to judge coil maps by and to show what calibration did."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mocoexp.operators.sense.coil_maps import CoilMaps
from mocoexp.operators.sense.nufft import Nufft
from mocoexp.operators.sense.plan import SensePlan
from mocoexp.operators.solvers import conjugate_gradient
from mocoexp.prepare.kspace_files import KspaceFiles

MAX_VOXELS = {2: 2**16, 3: 2**18}


class Scout:
    """The fitted k-space as it is now, as far out as a grid of modest size holds it."""

    def __init__(
        self, files: KspaceFiles, trajectory: np.ndarray, weights: np.ndarray, matrix: Sequence[int]
    ) -> None:
        fraction = min(1, (MAX_VOXELS[len(matrix)] / math.prod(matrix)) ** (1 / len(matrix)))
        self.grid = [max(round(n * fraction), min(n, 16)) for n in matrix]
        half_widths = np.array(self.grid) / 2 + 1e-3
        self.kspace, self.points, self.weights = files.centre(trajectory, weights, half_widths)
        self.coil_images = Nufft(self.points, self.grid).adjoint(self.kspace * self.weights)

    def picture(self, maps: CoilMaps | None = None) -> np.ndarray:
        """The central planes side by side: combined with the maps, or as a root sum of squares."""
        images = self.coil_images
        if maps is not None:
            images = (maps.dense(self.grid).conj() * images).sum(0, keepdim=True)
        volume = torch.linalg.vector_norm(images, dim=0).numpy()
        if volume.ndim == 2:
            return volume
        planes = [volume.take(n // 2, axis) for axis, n in enumerate(volume.shape)]
        height = max(len(plane) for plane in planes)
        return np.hstack([np.pad(plane, ((0, height - len(plane)), (0, 1))) for plane in planes])

    def error_on(self, other: Scout, maps: CoilMaps) -> float:
        """What the image that fits this k-space through the maps leaves of the other's energy."""
        plan, weights = SensePlan(maps, self.grid), self.weights[None]
        sense = plan(self.points[None])
        gridded = sense.adjoint((self.kspace * weights)[None])
        image: Tensor = conjugate_gradient(sense.normal(weights), gridded, iterations=8)
        leftover = plan(other.points[None]).forward(image)[0] - other.kspace
        return float((leftover.abs().square() * other.weights).sum())
