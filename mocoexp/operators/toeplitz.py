"""A NUFFT followed by weights and its adjoint, as one convolution on a grid twice as wide."""

from __future__ import annotations

import torch
from torch import Tensor


def convolve(images: Tensor, spectrum: Tensor) -> Tensor:
    axes = tuple(range(-spectrum.ndim, 0))
    out = torch.fft.ifftn(torch.fft.fftn(images, spectrum.shape, axes) * spectrum, dim=axes)
    return out[(..., *map(slice, images.shape[axes[0] :]))]
