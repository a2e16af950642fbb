"""Finite differences and smoothing along the last axes of a tensor."""

from __future__ import annotations

from functools import lru_cache

import torch
from torch import Tensor

from mocoexp.operators.grids import apply_along


def forward_differences(values: Tensor, n_axes: int) -> Tensor:
    """(n_axes, *values.shape): the next value less this one, and zero at the far edge."""
    return torch.stack(
        [
            torch.diff(values, dim=axis, append=values.narrow(axis, -1, 1))
            for axis in range(-n_axes, 0)
        ]
    )


def forward_differences_adjoint(differences: Tensor) -> Tensor:
    """The adjoint of `forward_differences`: minus the divergence."""
    total = torch.zeros_like(differences[0])
    for axis, along in enumerate(differences, -len(differences)):
        inner = along.shape[axis] - 1
        total.narrow(axis, 0, inner).sub_(along.narrow(axis, 0, inner))
        total.narrow(axis, 1, inner).add_(along.narrow(axis, 0, inner))
    return total


def smooth(values: Tensor, n_axes: int, length: float) -> Tensor:
    """Apply the inverse of (1 + length² DᴴD) along each axis, with `length` in voxels.

    It is self-adjoint and keeps constants. Its tails fall off slowly, so that as a preconditioner
    it favours smooth updates without ruling out sharp ones.
    """
    for axis in range(-n_axes, 0) if length > 0 else ():
        weights = _smoothing_weights(values.shape[axis], length)
        values = apply_along(weights.to(values.device, values.dtype), values, axis)
    return values


@lru_cache(maxsize=64)
def _smoothing_weights(n: int, length: float) -> Tensor:
    identity = torch.eye(n, dtype=torch.float64)
    difference = torch.diff(identity, dim=0)
    weights = torch.linalg.inv(identity + length**2 * difference.T @ difference)
    # Far tails would be subnormal in float32, which processors multiply slowly.
    return weights * (weights > 1e-12)
