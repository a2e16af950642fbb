"""Sparsity of wavelet coefficients."""

from __future__ import annotations

from torch import Tensor

from mocoexp.constraints import Index, NonNegative, checked
from mocoexp.models.regularisers.base import Regulariser
from mocoexp.operators.solvers import soft_threshold
from mocoexp.operators.wavelets import Wavelets


class WaveletSparsity(Regulariser):
    """The mean absolute wavelet coefficient. The coarsest band is free."""

    @checked
    def __init__(self, weight: NonNegative, wavelet: str = "db4", levels: Index = 4) -> None:
        super().__init__(weight)
        self.wavelet = wavelet
        self.levels = levels
        Wavelets((), wavelet)

    def penalty(self, values: Tensor, n_axes: int) -> Tensor:
        wavelets = Wavelets(values.shape[-n_axes:], self.wavelet, self.levels)
        sizes = wavelets.forward(values).abs()
        return (sizes.sum() - sizes[wavelets.coarse].sum()) / sizes.numel()

    def prox(self, values: Tensor, n_axes: int, step: float) -> Tensor:
        wavelets = Wavelets(values.shape[-n_axes:], self.wavelet, self.levels)
        coefficients = wavelets.forward(values)
        shrunk = soft_threshold(coefficients, step * self.weight)
        shrunk[wavelets.coarse] = coefficients[wavelets.coarse]
        return wavelets.adjoint(shrunk)
