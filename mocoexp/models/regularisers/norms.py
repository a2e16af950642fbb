"""Penalties on the size of images and on the rank of a set of them."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from mocoexp.constraints import NonNegative, checked
from mocoexp.models.regularisers.base import Regulariser


class Tikhonov(Regulariser):
    """Half the mean squared magnitude.

    weight: None is `USUAL_WEIGHT`, which CG-SENSE lowers on a scan with little noise.
    """

    USUAL_WEIGHT = 0.15
    prox_copies = 1

    @checked
    def __init__(self, weight: NonNegative | None) -> None:
        self.given_weight = weight

    @property
    def weight(self) -> float:
        return self.USUAL_WEIGHT if self.given_weight is None else float(self.given_weight)

    @weight.setter
    def weight(self, value: float) -> None:
        self.given_weight = value

    def penalty(self, values: Tensor, n_axes: int) -> Tensor:
        return _HalfMeanSquare.apply(values)

    def prox(self, values: Tensor, n_axes: int, step: float) -> Tensor:
        return values / (1 + step * self.weight)


class _HalfMeanSquare(torch.autograd.Function):
    """One pass each way. Autograd takes seven, which on many modes is half of a step's time."""

    @staticmethod
    def forward(context: Any, values: Tensor) -> Tensor:
        context.save_for_backward(values)
        flat = values.flatten()
        return torch.vdot(flat, flat).real / (2 * len(flat))

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> Tensor:
        (values,) = context.saved_tensors
        return values * (gradients[0] / values.numel())


class NuclearNorm(Regulariser):
    """The sum of the singular values of the images x voxels matrix, over the root of its size.

    For images that are all equal it is their root mean square.
    """

    prox_copies = 2

    def penalty(self, values: Tensor, n_axes: int) -> Tensor:
        return singular_values(values, n_axes).sum()

    def prox(self, values: Tensor, n_axes: int, step: float) -> Tensor:
        rows = _as_rows(values, n_axes)
        squares, vectors = torch.linalg.eigh(_gram(rows))
        gains = (1 - step * self.weight / squares.clamp(min=1e-30).sqrt()).clamp(min=0)
        return (((vectors * gains) @ vectors.mH).to(rows.dtype) @ rows).reshape(values.shape)


def singular_values(values: Tensor, n_axes: int) -> Tensor:
    """Of the images x voxels matrix, largest first, over the root of the matrix's size."""
    squares = torch.linalg.eigvalsh(_gram(_as_rows(values, n_axes)))
    return squares.clamp(min=1e-20).sqrt().flip(0).to(values.real.dtype)


def _as_rows(values: Tensor, n_axes: int) -> Tensor:
    return values.reshape(-1, math.prod(values.shape[-n_axes:]))


def _gram(rows: Tensor) -> Tensor:
    """In double precision, since it squares the ratio of the singular values."""
    precise = torch.complex128 if rows.is_complex() else torch.float64
    parts = (part.to(precise) for part in rows.split(2**16, 1))
    return torch.stack([part @ part.mH for part in parts]).sum(0) / rows.numel()
