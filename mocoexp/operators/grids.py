"""Moving between grids that span one field of view.

Voxel i of an axis with n voxels lies at (i - n // 2) / n fields of view. Each function acts on
the last len(matrix) axes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor


def positions(matrix: Sequence[int], device: torch.device | None = None) -> Tensor:
    """(D, *matrix): where each voxel lies, in fields of view."""
    axes = [(torch.arange(n, device=device) - n // 2) / n for n in matrix]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"))


def scaled_matrix(matrix: Sequence[int], fraction: float) -> tuple[int, ...]:
    """A matrix about `fraction` times as fine, in multiples of 4, which pad by 1.25 exactly."""
    if fraction == 1:
        return tuple(matrix)
    scaled = [4 * max(2, round(n * fraction / 4)) for n in matrix]
    bound = min if fraction < 1 else max
    return tuple(bound(n, m) for n, m in zip(matrix, scaled, strict=True))


def resize_fourier(
    images: Tensor, matrix: Sequence[int], reach: Sequence[float] | None = None
) -> Tensor:
    """Complex images on another matrix at the same intensity, by cutting or padding the spectrum.

    reach: semi-axes, in cycles per field of view, of an ellipsoid outside which it is zeroed.
    """
    axes = tuple(range(-len(matrix), 0))
    if reach is None and images.shape[axes[0] :] == tuple(matrix):
        return images
    spectrum = torch.fft.fftn(images, dim=axes, norm="forward")
    radius_squared = torch.zeros((), device=images.device)
    for axis, n, semi_axis in zip(axes, matrix, reach or [math.inf] * len(matrix), strict=True):
        spectrum = _resize_spectrum(spectrum, axis, n)
        if reach is not None:
            along = (_cycles(n, images.device) / semi_axis) ** 2
            radius_squared = radius_squared[..., None] + along
    if reach is not None:
        spectrum = spectrum.masked_fill(radius_squared > 1 + 1e-6, 0)
    return torch.fft.ifftn(spectrum, dim=axes, norm="forward")


def _resize_spectrum(spectrum: Tensor, axis: int, new: int) -> Tensor:
    """Cut or pad one axis in the FFT's own order, which spares shifting the whole array."""
    if (old := spectrum.shape[axis]) == new:
        return spectrum
    n_negative, shape = min(old, new) // 2, list(spectrum.shape)
    shape[axis] = max(new - old, 0)
    low = spectrum.narrow(axis, 0, min(old, new) - n_negative)
    negative = spectrum.narrow(axis, old - n_negative, n_negative)
    resized = torch.cat([low, spectrum.new_zeros(shape), negative], axis)
    # The FFT counts from the first voxel, which on an odd axis is not at half a field of view.
    if shift := old // 2 / old - new // 2 / new:
        turns = shift * _cycles(new, spectrum.device).to(spectrum.real.dtype)
        resized = resized * torch.exp(2j * math.pi * turns).view(-1, *[1] * (-1 - axis))
    return resized


def _cycles(n: int, device: torch.device) -> Tensor:
    """Whole frequencies in the FFT's order."""
    return (torch.arange(n, device=device) + n // 2) % n - n // 2


def crop_or_pad(values: Tensor, matrix: Sequence[int]) -> Tensor:
    """Cut or zero-pad so that index n // 2 stays the centre."""
    margins: list[int] = []
    for old, new in zip(reversed(values.shape), reversed(matrix), strict=False):
        before = new // 2 - old // 2
        margins += [before, new - old - before]
    return torch.nn.functional.pad(values, margins)


def resize_linear(values: Tensor, matrix: Sequence[int]) -> Tensor:
    """Linear interpolation onto another matrix; the edge value holds beyond the last voxel."""
    for axis, new in enumerate(matrix, values.ndim - len(matrix)):
        if values.shape[axis] != new:
            weights = _linear_weights(values.shape[axis], new).to(values.device, values.dtype)
            values = apply_along(weights, values, axis)
    return values


def apply_along(weights: Tensor, values: Tensor, axis: int) -> Tensor:
    """Multiply one axis of `values` by a (new, old) matrix."""
    axis %= values.ndim
    if axis == values.ndim - 1:
        return values @ weights.T
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    stacked = values.reshape(math.prod(before), values.shape[axis], math.prod(after))
    return (weights @ stacked).reshape(*before, len(weights), *after)


@lru_cache(maxsize=64)
def _linear_weights(old: int, new: int) -> Tensor:
    index = (torch.arange(new, dtype=torch.float64) - new // 2) * old / new + old // 2
    distance = index.clamp(0, old - 1)[:, None] - torch.arange(old)
    return (1 - distance.abs()).clamp(min=0)
