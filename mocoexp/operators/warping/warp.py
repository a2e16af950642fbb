"""Pulling images through displacement fields."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mocoexp.errors import InputError
from mocoexp.operators.warping.compiled import suits_kernels, warp_adjoint_cpu, warp_cpu
from mocoexp.operators.warping.plain import warp_torch


def warp(
    images: Tensor, fields: Tensor, matrix: Sequence[int] | None = None, order: int = 1
) -> Tensor:
    """out(p) = image(p + u(p)) as (B, *matrix); differentiable in the images and the fields.

    images: (B or 1, *any), real or complex; zero outside their grid.
    fields: (B or 1, D, *grid) in fields of view, interpolated as by `grids.resize_linear`.
    matrix: the output grid; by default that of the images.
    order: 1 is linear; 3 reads the images as the coefficients of a cubic B-spline.
    """
    _check(images, fields, order)
    backend = warp_cpu if suits_kernels(images, fields, images.shape[1:], order) else warp_torch
    return backend(images, fields, tuple(matrix or images.shape[1:]), order)


def warp_adjoint(
    values: Tensor, fields: Tensor, image_matrix: Sequence[int], order: int = 1
) -> Tensor:
    """The exact adjoint of `warp`: (B, *matrix) to (B, *image_matrix); as differentiable."""
    _check(values, fields, order)
    values = values.expand(max(len(values), len(fields)), *values.shape[1:])
    return _Adjoint.apply(values, fields, tuple(image_matrix), order)


class _Adjoint(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, values: Tensor, fields: Tensor, image_matrix: tuple[int, ...], order: int
    ) -> Tensor:
        context.save_for_backward(values if context.needs_input_grad[1] else None, fields)
        context.arguments = (values.shape[1:], order)
        if suits_kernels(values, fields, image_matrix, order):
            return warp_adjoint_cpu(values, fields, image_matrix, order)
        with torch.inference_mode(False), torch.enable_grad():
            images = values.new_zeros(len(values), *image_matrix).requires_grad_()
            warped = warp_torch(images, fields.detach().clone(), values.shape[1:], order)
            return torch.autograd.grad(warped, images, values)[0]

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        values, fields = context.saved_tensors
        if values is None:
            return warp(gradients[0], fields, *context.arguments), None, None, None
        # ⟨gradient, adjoint(values)⟩ = ⟨warp(gradient), values⟩, whose field gradient is known.
        with torch.enable_grad():
            fields = fields.detach().requires_grad_()
            warped = warp(gradients[0].detach(), fields, *context.arguments)
        return warped.detach(), torch.autograd.grad(warped, fields, values)[0], None, None


def _check(images: Tensor, fields: Tensor, order: int) -> None:
    if order not in (1, 3):
        raise InputError(f"A warp's order is 1 (linear) or 3 (cubic), not {order!r}.")
    n_axes = images.ndim - 1
    batches_agree = len(images) == len(fields) or 1 in (len(images), len(fields))
    if fields.ndim != n_axes + 2 or fields.shape[1] != n_axes or not batches_agree:
        raise ValueError(
            f"Images {tuple(images.shape)} need fields (B or 1, {n_axes}, *grid), "
            f"not {tuple(fields.shape)}."
        )
