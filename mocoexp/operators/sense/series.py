"""Short Fourier series over the field of view, the form in which smooth coil maps are kept.

Along an axis with S terms and a period of P fields of view, term m is
exp(-2 pi i (m - S // 2) x / P). A period above 1 lets opposite faces of the image differ.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mocoexp.operators.grids import apply_along


def waves(n_voxels: int, n_terms: int, period: float) -> Tensor:
    """(n_voxels, n_terms) complex128: each term at each voxel of an axis."""
    position = (torch.arange(n_voxels, dtype=torch.float64) - n_voxels // 2) / n_voxels
    frequency = (torch.arange(n_terms, dtype=torch.float64) - n_terms // 2) / period
    return torch.exp(-2j * math.pi * position[:, None] * frequency)


def apply_separably(matrices: Sequence[Tensor], values: Tensor) -> Tensor:
    """Multiply each of the last axes of `values` by its own (new, old) matrix."""
    for axis, matrix in enumerate(matrices, -len(matrices)):
        values = apply_along(matrix.to(values.device, values.dtype), values, axis)
    return values


class FourierSeries:
    """The linear map from coefficients (..., *terms) to values (..., *matrix)."""

    def __init__(
        self, terms: Sequence[int], matrix: Sequence[int], periods: Sequence[float]
    ) -> None:
        self.terms, self.matrix, self.periods = tuple(terms), tuple(matrix), tuple(periods)
        self.waves = [waves(*axis) for axis in zip(matrix, terms, periods, strict=True)]

    def forward(self, coefficients: Tensor) -> Tensor:
        return apply_separably(self.waves, coefficients)

    def adjoint(self, values: Tensor) -> Tensor:
        return apply_separably([along.mH for along in self.waves], values)

    def gram(self, weights: Tensor) -> Tensor:
        """The matrix of adjoint(weights * forward(.)) on flattened coefficients, complex128."""
        lags = FourierSeries([2 * n - 1 for n in self.terms], self.matrix, self.periods)
        moments = lags.adjoint(weights.to(torch.complex128))
        index = torch.zeros((1, 1), dtype=torch.long, device=weights.device)
        for n in self.terms:
            term = torch.arange(n, device=weights.device)
            lag = term[:, None] - term + n - 1
            index = index[:, None, :, None] * (2 * n - 1) + lag[None, :, None, :]
            index = index.flatten(2).flatten(0, 1)
        return moments.flatten()[index]
