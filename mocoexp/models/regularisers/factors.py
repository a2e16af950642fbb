"""The penalty that keeps a factored model's rank low."""

from __future__ import annotations

from torch import Tensor

from mocoexp.models.regularisers.base import Regulariser


class FactorPenalty(Regulariser):
    """Half the mean square. Summed over both factors of a product, it bounds the nuclear norm."""

    def penalty(self, values: Tensor, n_axes: int) -> Tensor:
        return (values * values.conj()).real.mean() / 2

    def prox(self, values: Tensor, n_axes: int, step: float) -> Tensor:
        return values / (1 + step * self.weight)
