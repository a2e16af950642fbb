"""Between voxel values and the cubic B-spline coefficients that a warp of order 3 reads."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from mocoexp.operators.grids import apply_along
from mocoexp.operators.kernels.sharpening import sharpen_volume
from mocoexp.operators.kernels.tensors import as_array, in_cpu_memory, three_axes
from mocoexp.operators.kernels.threads import follow_torch_threads


def spline_filter(images: Tensor, n_axes: int, power: int) -> Tensor:
    """Complex coefficients to values (power 1) or back (power -1), along the last axes."""
    axes = tuple(range(-n_axes, 0))
    response = spline_response(images.shape[-n_axes:], images.device)
    return torch.fft.ifftn(torch.fft.fftn(images, dim=axes) * response**power, dim=axes)


def spline_response(
    matrix: Sequence[int], device: torch.device, grid: Sequence[int] | None = None
) -> Tensor:
    """(*matrix): the spectrum of the blur from coefficients to values, in the FFT's order.

    grid: gives it at the frequencies of another grid over the same field of view, as (*grid).
    """
    response = torch.ones((), device=device)
    for n, n_grid in zip(matrix, grid or matrix, strict=True):
        angle = 2 * math.pi * torch.fft.fftfreq(n_grid, n / n_grid, device=device)
        response = response[..., None] * (2 + angle.cos()) / 3
    return response


def spline_coefficients(images: Tensor, n_axes: int) -> Tensor:
    """Those that a warp of order 3 turns back into the images. It is its own adjoint.

    Unlike `spline_filter` it is exact at the edges too, and takes real images.
    """
    for axis in range(-n_axes, 0):
        weights = _unblurring_weights(images.shape[axis])
        images = apply_along(weights.to(images.device, images.dtype), images, axis)
    return images


@lru_cache(maxsize=64)
def _unblurring_weights(n: int) -> Tensor:
    with torch.inference_mode(False):
        neighbours = torch.ones(n - 1, dtype=torch.float64).diag(1)
        weights = torch.linalg.inv((4 * torch.eye(n) + neighbours + neighbours.T) / 6)
        # Far tails would be subnormal in float32, which processors multiply slowly.
        return weights * (weights.abs() > 1e-17)


def sharpen(images: Tensor, n_axes: int) -> Tensor:
    """The filter (-1, 6, -1) / 4 along each of the last axes; it is its own adjoint.

    It nearly undoes the blur of a cubic warp, and so turns voxel values into spline coefficients.
    """
    is_recorded = images.requires_grad and torch.is_grad_enabled()
    if is_recorded or not (images.is_complex() and in_cpu_memory(images)):
        return sharpen_torch(images, n_axes)
    follow_torch_threads()
    volumes = as_array(images).reshape(-1, *three_axes(images.shape[-n_axes:]))
    sharper = torch.empty(volumes.shape, dtype=images.dtype)
    for volume, out in zip(volumes, sharper.numpy(), strict=True):
        sharpen_volume(volume.view(np.float32), out.view(np.float32), n_axes == 3)
    return sharper.view(images.shape)


def sharpen_torch(images: Tensor, n_axes: int) -> Tensor:
    """`sharpen` in plain torch, for any device and for autograd."""
    for axis in range(-n_axes, 0):
        inner, sharper = images.shape[axis] - 1, 1.5 * images
        sharper.narrow(axis, 1, inner).sub_(images.narrow(axis, 0, inner), alpha=0.25)
        sharper.narrow(axis, 0, inner).sub_(images.narrow(axis, 1, inner), alpha=0.25)
        images = sharper
    return images
