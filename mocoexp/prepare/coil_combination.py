"""A first image from coil images, which settles how JSENSE shares phase between image and maps.

A motion-corrected template must not carry the coils' phase, which stays put while tissue moves.
Yet maps that took all of the phase would have to pass through zero wherever it jumps, as between
fat and water. So the maps take only a smooth, unwrapped part.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mocoexp.operators.sense.map_fitting import coil_power
from mocoexp.operators.sense.series import FourierSeries, apply_separably

BLUR_WIDTHS = (0.25, 0.2, 0.15, 0.1, 0.1)  # standard deviations, as fractions of the grid
PHASE_TERMS, PHASE_PERIOD, PHASE_SMOOTHNESS = 7, 1.5, 1e-3
SMALL_PHASE = 0.5  # radians


def combine_coils(coil_images: Tensor) -> Tensor:
    """(C, *matrix) to (*matrix): the root sum of squares, with the phase that is not smooth."""
    magnitude = coil_power(coil_images).sqrt()
    image = magnitude.to(torch.complex64)
    for width in BLUR_WIDTHS:
        maps = _blur(coil_images * image.sgn().conj(), width)
        image = magnitude * (maps.conj() * coil_images).sum(0).sgn()
    phase = (image * torch.exp(-1j * _smooth_phase(image))).angle()
    # The maps can take a small remainder as well, without coming near zero.
    return torch.polar(magnitude, phase * (1 - torch.exp(-((phase / SMALL_PHASE) ** 2))))


def _blur(values: Tensor, width: float) -> Tensor:
    axes = [torch.arange(n) / (n * width) for n in values.shape[1:]]
    return apply_separably([torch.exp(-0.5 * (x[:, None] - x) ** 2) for x in axes], values)


def _smooth_phase(image: Tensor) -> Tensor:
    """The short series whose steps between neighbours best match the image's steps in phase."""
    terms = [min(PHASE_TERMS, n - 1 + n % 2) for n in image.shape]
    series = FourierSeries(terms, image.shape, [PHASE_PERIOD] * image.ndim)
    orders = torch.cartesian_prod(*[torch.arange(n) - n // 2 for n in terms]).double()
    energy = coil_power(image[None]).sum()
    roughness = PHASE_SMOOTHNESS * orders.square().sum(1) ** 2 + 1e-6
    gram = torch.diag(energy * roughness).to(torch.complex128)
    target = torch.zeros_like(gram[0])
    for axis, n in enumerate(image.shape):
        product = image.roll(-1, axis) * image.conj()
        product.select(axis, -1).zero_()
        step = n * (torch.exp(-2j * math.pi * orders[:, axis] / (n * PHASE_PERIOD)) - 1)
        gram += step.conj()[:, None] * series.gram(product.abs()) * step
        # The imaginary part is the step's sine: a jump by half a turn counts for nothing.
        target += step.conj() * series.adjoint(n * product.imag.to(torch.complex128)).flatten()
    phase = series.forward(torch.linalg.solve(gram, target).reshape(terms)).real.float()
    return phase + (image * image.abs() * torch.exp(-1j * phase)).sum().angle()
