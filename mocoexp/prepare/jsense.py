"""JSENSE: coil maps and an image, fitted in turn to the centre of k-space.

After Ying and Sheng, Magn Reson Med 57:1196 (2007), with a Fourier series for the maps in place
of polynomials. The samples are read once: each step then costs one small convolution a coil.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mocoexp.errors import InputError
from mocoexp.operators.coil_maps import PERIOD, CoilMaps
from mocoexp.operators.nufft import Nufft
from mocoexp.operators.oversampling import fast_size
from mocoexp.operators.series import Series
from mocoexp.operators.toeplitz import Toeplitz

EXTENT = 1.125  # of the fitted image, in fields of view: the body may reach past the edge
SPARE_CYCLES = 8  # the maps mix frequencies from beyond the calibration region into it


def jsense(
    kspace: Tensor,
    trajectory: Tensor,
    weights: Tensor,
    matrix: Sequence[int],
    calibration_width: int = 24,
    n_terms: int | None = None,
    smoothness: float = 1e-5,
    iterations: int = 5,
) -> CoilMaps:
    """Smooth maps that also take up the image's slow phase, so that it is left nearly real."""
    n_axes = len(matrix)
    if len(kspace) == 1:
        return CoilMaps.uniform(n_axes)
    widths = [min(calibration_width, n) for n in matrix]
    grid = [fast_size(EXTENT * (width + SPARE_CYCLES)) for width in widths]
    trajectory, weights = trajectory.float() * EXTENT, weights.float()
    gridded = Nufft(trajectory, grid).adjoint(kspace * weights)
    toeplitz = Toeplitz(trajectory, weights, grid)
    gridded = gridded / gridded.abs().max()
    ones = torch.ones_like(gridded[:1])
    gain = _dot(gridded, gridded) / _dot(gridded, toeplitz(gridded, ones))

    def normal(coil_images: Tensor) -> Tensor:
        return toeplitz(coil_images, ones).mul_(gain)

    series = Series([n_terms or 8] * n_axes, grid, [PERIOD / EXTENT] * n_axes)
    coil_images = _descend(normal, gridded, torch.zeros_like(gridded), 3)
    image = _power(coil_images).sqrt().to(torch.complex64)
    penalty = smoothness * _power(image[None]).sum() * _roughness(series.terms)
    gram = series.gram(_power(image[None])) + torch.diag(penalty.flatten())
    factor = torch.linalg.cholesky(gram)

    def solve(values: Tensor) -> Tensor:
        return torch.cholesky_solve(values.flatten(1).T.to(factor.dtype), factor).T.reshape(values.shape).to(values.dtype)

    coefficients = solve(series.adjoint(image.conj() * coil_images))
    for _ in range(iterations):
        maps = series.forward(coefficients)
        power = _power(maps) + 0.1
        image = _descend(lambda x: toeplitz(x[None], maps)[0] * gain, (maps.conj() * gridded).sum(0), image, 4, lambda x: x / power)
        coefficients = _descend(lambda k: series.adjoint(image.conj() * normal(image * series.forward(k))) + penalty * k, series.adjoint(image.conj() * gridded), coefficients, 2, solve)
    return CoilMaps(coefficients)


def _roughness(terms: Sequence[int]) -> Tensor:
    squared = torch.zeros(())
    for n in terms:
        squared = squared[..., None] + ((torch.arange(n) - n // 2) / PERIOD) ** 2
    return (0.1 + squared) ** 2


def _power(values: Tensor) -> Tensor:
    return (values.real**2 + values.imag**2).sum(0)


def _dot(first: Tensor, second: Tensor) -> float:
    return float(torch.vdot(first.flatten(), second.flatten()).real)


def _descend(normal, target, start, n_steps, precondition=lambda x: x):
    solution, residual = start, target - normal(start)
    direction, previous = torch.zeros_like(start), 1.0
    for _ in range(n_steps):
        step = precondition(residual)
        energy = _dot(residual, step)
        direction = step + energy / previous * direction
        mapped = normal(direction)
        curvature = _dot(direction, mapped)
        if not (energy > 0 and curvature > 0):
            break
        solution, residual = solution + energy / curvature * direction, residual - energy / curvature * mapped
        previous = energy
    return solution
