"""Between voxel values and the cubic B-spline coefficients that a warp of order 3 reads."""

from __future__ import annotations

import math

import torch
from torch import Tensor


def spline_filter(images: Tensor, n_axes: int, power: int) -> Tensor:
    """Complex coefficients to values (power 1) or back (power -1), along the last axes."""
    axes = tuple(range(-n_axes, 0))
    response = torch.ones((), device=images.device)
    for n in images.shape[-n_axes:]:
        angle = 2 * math.pi * torch.fft.fftfreq(n, device=images.device)
        response = response[..., None] * (2 + angle.cos()) / 3
    return torch.fft.ifftn(torch.fft.fftn(images, dim=axes) * response**power, dim=axes)
