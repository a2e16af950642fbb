"""The non-uniform Fourier transform, without coils."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from mocoexp.operators.coil_maps import CoilMaps
from mocoexp.operators.sense import SensePlan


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
        import torch
        leading = images.shape[: -len(self.matrix)]
        stacked = images.reshape(-1, 1, *images.shape[len(leading) :])
        return torch.cat([self._sense.forward(x) for x in stacked]).reshape(*leading, -1)

    def adjoint(self, samples: Tensor) -> Tensor:
        """(..., M) to (..., *matrix)."""
        import torch
        stacked = samples.reshape(-1, 1, 1, samples.shape[-1])
        return torch.cat([self._sense.adjoint(y) for y in stacked]).reshape(*samples.shape[:-1], *self.matrix)
