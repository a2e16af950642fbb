"""A NUFFT, weights and the adjoint NUFFT as one convolution, whatever the number of samples."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mocoexp.operators.kernels.threads import follow_torch_threads
from mocoexp.operators.sense.backend import ScaledMaps
from mocoexp.operators.sense.coil_maps import CoilMaps
from mocoexp.operators.sense.compiled import PerCoilBackend
from mocoexp.operators.sense.oversampling import OversampledGrid
from mocoexp.operators.sense.padded_fft import PaddedFft

# Finer than usual: an error in the point spread function can make the operator indefinite.
SPREAD_OVERSAMPLING = 1.5


class Toeplitz:
    """For CPU tensors: a trajectory (M, D) in cycles per field of view, and real weights (M,)."""

    def __init__(self, trajectory: Tensor, weights: Tensor, matrix: Sequence[int]) -> None:
        grid = OversampledGrid.around(matrix, 2)
        wide = OversampledGrid.around(grid.shape, SPREAD_OVERSAMPLING)
        scale = wide.deapodisation() / (math.prod(matrix) * math.sqrt(math.prod(grid.shape)))
        backend = PerCoilBackend(wide, ScaledMaps(CoilMaps.uniform(len(matrix)), grid.shape, scale))
        points = backend.locate(trajectory[None] * torch.tensor(grid.ratios))
        (spread,) = backend.adjoint(weights.to(torch.complex64).contiguous()[None, None], points)
        self._fft = PaddedFft(grid, overlap=0)
        self._response = self._fft.arrange(torch.fft.fftn(torch.fft.ifftshift(spread)).real.numpy())

    def __call__(self, images: Tensor, maps: Tensor) -> Tensor:
        """Images (B, *matrix) through maps (C, *matrix), the convolution and the maps' adjoint."""
        n_threads = follow_torch_threads()
        values, factors = images.contiguous().numpy(), maps.contiguous().numpy()
        result = np.zeros(values.shape, np.complex64)
        for frames, coils, spectra in self._fft.batches(len(values), len(factors), n_threads):
            self._fft.add_filtered(
                result[frames], values[frames], factors[coils], self._response, spectra, n_threads
            )
        return torch.from_numpy(result)
