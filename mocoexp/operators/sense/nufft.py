"""The non-uniform Fourier transform, without coils."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torch import Tensor

from mocoexp.operators.sense.coil_maps import CoilMaps
from mocoexp.operators.sense.plan import SensePlan


class Nufft:
    """y(k) = sum of x(p) exp(-2 pi i k.p) / sqrt(voxels), with p in fields of view.

    trajectory: (M, D) in cycles per field of view. backend: as for `SensePlan`.
    """

    def __init__(self, trajectory: Tensor, matrix: Sequence[int], backend: str = "auto") -> None:
        self.matrix = tuple(matrix)
        plan = SensePlan(CoilMaps.uniform(len(matrix)), matrix, backend, trajectory.device)
        self._sense = plan(trajectory[None])

    def forward(self, images: Tensor) -> Tensor:
        """(..., *matrix) to (..., M)."""
        n_axes = len(self.matrix)
        samples = self._sense.forward(images.reshape(-1, *images.shape[-n_axes:]))
        return samples.reshape(*images.shape[:-n_axes], samples.shape[-1])

    def adjoint(self, samples: Tensor) -> Tensor:
        """(..., M) to (..., *matrix)."""
        *leading, n_samples = samples.shape
        images = self._sense.adjoint(samples.reshape(math.prod(leading), 1, n_samples))
        return images.reshape(*leading, *self.matrix)
