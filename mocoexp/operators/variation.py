"""Isotropic total variation, rounded at zero so that gradient methods can minimise it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mocoexp.operators.differences import forward_differences
from mocoexp.operators.kernels.threads import follow_torch_threads
from mocoexp.operators.kernels.variation import variation_and_gradient

_NO_EDGE = 1e30


def total_variation(values: Tensor, n_axes: int, rounding: float, edge: float = math.inf) -> Tensor:
    """The mean over items and voxels of the size s of the gradient of (B, *channels, *grid).

    Channels, and real and imaginary parts, share one size: s² = rounding² + Σ difference².
    edge: above this size the cost grows as √s, which keeps the height of true edges.
    """
    edge = min(edge, _NO_EDGE)
    if values.is_complex():
        values = torch.view_as_real(values).movedim(-1, 1)
    values = values.reshape(len(values), -1, *values.shape[-n_axes:])
    if values.device.type != "cpu" or values.dtype != torch.float32 or type(values) is not Tensor:
        return total_variation_torch(values, rounding, edge)
    return _Variation.apply(values, rounding, edge)


def total_variation_torch(values: Tensor, rounding: float, edge: float) -> Tensor:
    """`total_variation` of real (B, channels, *grid), in plain torch."""
    squares = forward_differences(values, values.ndim - 2).square().sum((0, 2))
    size = (squares + rounding**2).sqrt()
    return (2 * size / (1 + (1 + size / edge).sqrt())).mean()


class _Variation(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor, rounding: float, edge: float) -> Tensor:
        follow_torch_threads()
        volumes = values.detach().contiguous()
        while volumes.ndim < 5:
            volumes = volumes.unsqueeze(-2)
        gradient = torch.empty_like(volumes)
        total = sum(
            variation_and_gradient(volume, np.float32(rounding), np.float32(edge), out)
            for volume, out in zip(volumes.numpy(), gradient.numpy(), strict=True)
        )
        context.count = values[:, 0].numel()
        context.save_for_backward(gradient.reshape(values.shape))
        return values.new_tensor(total / context.count)

    @staticmethod
    def backward(context: Any, *upstream: Tensor) -> tuple[Tensor, None, None]:
        return context.saved_tensors[0] * (upstream[0] / context.count), None, None
