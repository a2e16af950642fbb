"""Isotropic total variation, rounded at zero so that gradient methods can minimise it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from mocoexp.operators.differences import forward_differences, forward_differences_adjoint
from mocoexp.operators.kernels.threads import follow_torch_threads
from mocoexp.operators.kernels.variation import variation_and_gradient

VALUES_AT_ONCE = 2**23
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
    """`total_variation` of real (B, channels, *grid), in plain torch.

    A large grid is taken in slabs, each of which is computed again for the backward pass.
    """
    n_planes = max(1, VALUES_AT_ONCE * values.shape[2] // values.numel())

    def of_slab(first: int) -> Tensor:
        slab = values[:, :, first : first + n_planes + 1]
        squares = forward_differences(slab, values.ndim - 2).square().sum((0, 2))
        size = (squares[:, :n_planes] + rounding**2).sqrt()
        return (2 * size / (1 + (1 + size / edge).sqrt())).sum() / values[:, 0].numel()

    if n_planes >= values.shape[2]:
        return of_slab(0)
    firsts = range(0, values.shape[2], n_planes)
    return torch.stack([checkpoint(of_slab, x, use_reentrant=False) for x in firsts]).sum()


@torch.no_grad()
def denoise(
    values: Tensor,
    n_axes: int,
    strength: float,
    iterations: int,
    rounding: float | None,
    edge: float = math.inf,
) -> Tensor:
    """The x that minimises ‖x - values‖² / 2 + strength Σ cost(s), as in `total_variation`.

    It takes Beck and Teboulle's accelerated steps on the dual, in which `rounding` is one more
    component of the gradient. The concave cost beyond `edge` is replaced by its present tangent.
    rounding: None costs each difference its own magnitude instead.
    """
    if strength == 0:
        return values
    step, shared = 1 / (4 * n_axes), (0, *range(2, values.ndim + 1 - n_axes))
    ahead = dual = values.new_zeros(n_axes, *values.shape)
    flat_ahead = flat = values.real.new_zeros(())
    for count in range(iterations):
        gradient = forward_differences(
            forward_differences_adjoint(ahead).neg_().add_(values), n_axes
        )
        bound: Tensor | float = strength
        if edge < math.inf and rounding is not None:
            size = (_squares(gradient).sum(shared, keepdim=True) + rounding**2).sqrt()
            bound = strength * (1 + size / edge).rsqrt()
        moved, flat_moved = gradient.mul_(step).add_(ahead), flat_ahead + step * (rounding or 0)
        squares = _squares(moved)
        if rounding is not None:
            squares = squares.sum(shared, keepdim=True).add_(flat_moved**2)
        gain = squares.clamp_(min=1e-30).rsqrt_().mul_(bound).clamp_(max=1)
        moved, momentum = moved.mul_(gain), count / (count + 3)
        ahead, dual = dual.sub(moved).mul_(-momentum).add_(moved), moved
        if rounding is not None:
            flat_moved = flat_moved * gain
            flat_ahead, flat = flat_moved + momentum * (flat_moved - flat), flat_moved
    return values - forward_differences_adjoint(dual)


def _squares(values: Tensor) -> Tensor:
    if values.is_complex():
        return values.real.square().addcmul_(values.imag, values.imag)
    return values.square()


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
