"""JSENSE: coil maps and an image, fitted in turn to the centre of k-space.

After Ying and Sheng, Magn Reson Med 57:1196 (2007), with a Fourier series for the maps in place
of polynomials. The samples are read once: each step then costs one small convolution a coil.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mocoexp.constraints import Count, Index, NonNegative, Positive, checked
from mocoexp.errors import InputError
from mocoexp.operators.sense.coil_maps import PERIOD, CoilMaps
from mocoexp.operators.sense.map_fitting import coil_power, fit_series, map_error
from mocoexp.operators.sense.nufft import Nufft
from mocoexp.operators.sense.oversampling import fast_size
from mocoexp.operators.sense.series import FourierSeries
from mocoexp.operators.sense.toeplitz import Toeplitz
from mocoexp.prepare.coil_combination import combine_coils

EXTENT = 1.125  # of the fitted image, in fields of view: the body may reach past the edge
SPARE_CYCLES = 8  # the maps mix frequencies from beyond the calibration region into it
DEFAULT_TERMS = {2: 16, 3: 12}
SHORT_TERMS = 8


@checked("prepare.jsense_options")
def jsense(
    kspace: Tensor,
    trajectory: Tensor,
    weights: Tensor,
    matrix: Sequence[int],
    calibration_width: Count = 24,
    n_terms: Count | None = None,
    smoothness: Positive = 2e-5,
    iterations: Index = 4,
    tolerance: NonNegative = 0.01,
) -> CoilMaps:
    """Smooth maps that also take up the image's slow phase, so that it is left nearly real.

    kspace (C, M), trajectory (M, D) in cycles per field of view, and density weights (M,) of the
    samples within calibration_width / 2 of the centre.
    n_terms: of the series along an axis; small coils need more.
    smoothness: weight of the maps' squared third derivatives.
    tolerance: in 3D a shorter series, which makes SENSE faster, is returned if it differs by less
    than this fraction inside the body. The default is about the estimate's own error.
    """
    n_axes = len(matrix)
    n_terms = DEFAULT_TERMS[n_axes] if n_terms is None else n_terms
    if len(kspace) == 1:
        return CoilMaps.uniform(n_axes).to(kspace.device)
    widths = [min(calibration_width, int(n)) for n in matrix]
    centre = _Centre(kspace.cpu(), trajectory.cpu().float(), weights.cpu().float(), widths)
    terms = [min(n_terms, max(width * 2 // 3, min(width, 8))) for width in widths]
    series = FourierSeries(terms, centre.gridded.shape[1:], [PERIOD / EXTENT] * n_axes)
    fit = _Fit(centre, series, smoothness)
    for _ in range(iterations):
        fit.improve_image()
        fit.improve_maps()
    coefficients = fit.shortened(tolerance) if n_axes == 3 else fit.coefficients
    return CoilMaps(coefficients.contiguous()).to(kspace.device)


class _Centre:
    """The least-squares problem for coil images x: normal(x) = gridded, with a gain near 1."""

    def __init__(
        self, kspace: Tensor, trajectory: Tensor, weights: Tensor, widths: Sequence[int]
    ) -> None:
        grid = [fast_size(EXTENT * (width + SPARE_CYCLES)) for width in widths]
        # Motion makes the sparser, outer samples disagree, so they count for less.
        radius_squared = (2 * trajectory / torch.tensor(widths)).square().sum(1)
        weights = weights * (1 - radius_squared).clamp(min=0.1) ** 2
        weights = weights / weights.sum()
        gridded = Nufft(trajectory * EXTENT, grid).adjoint(kspace * weights)
        peak = gridded.abs().max()
        if not 0 < peak < torch.inf:
            raise InputError(
                "The centre of k-space holds no finite signal to estimate coil maps from. Check "
                "the trajectory's units, raise prepare.calibration_width, or supply maps."
            )
        self.gridded = gridded / peak
        self._toeplitz = Toeplitz(trajectory * EXTENT, weights, grid)
        self._no_maps, self._gain = torch.ones_like(gridded[:1]), 1.0
        self._gain = _dot(self.gridded, self.gridded) / _dot(
            self.gridded, self.normal(self.gridded)
        )

    def normal(self, images: Tensor, maps: Tensor | None = None) -> Tensor:
        return self._toeplitz(images, self._no_maps if maps is None else maps).mul_(self._gain)


class _Fit:
    """The image and the maps' coefficients, each improved while the other is held."""

    def __init__(self, centre: _Centre, series: FourierSeries, smoothness: float) -> None:
        self.centre, self.series = centre, series
        start = torch.zeros_like(centre.gridded)
        coil_images = _conjugate_gradients(centre.normal, centre.gridded, start, 3)
        power = coil_power(coil_images)
        self.image = combine_coils(coil_images)
        self._penalty = smoothness * power.sum() * roughness(series.terms)
        gram = series.gram(power).to(torch.complex64)
        # The floor keeps the factorisation within single precision.
        gram.diagonal().add_(self._penalty.flatten() + 1e-5 * power.sum())
        self._factor = torch.linalg.cholesky(gram)
        self.coefficients = self._precondition(series.adjoint(self.image.conj() * coil_images))

    def improve_image(self) -> None:
        maps = self.series.forward(self.coefficients)
        power = coil_power(maps) + 0.1
        (self.image,) = _conjugate_gradients(
            lambda image: self.centre.normal(image, maps),
            (maps.conj() * self.centre.gridded).sum(0, keepdim=True),
            self.image[None],
            4,
            lambda residual: residual / power,
        )

    def improve_maps(self) -> None:
        def normal(coefficients: Tensor) -> Tensor:
            blurred = self.centre.normal(self.image * self.series.forward(coefficients))
            return self.series.adjoint(self.image.conj() * blurred) + self._penalty * coefficients

        target = self.series.adjoint(self.image.conj() * self.centre.gridded)
        self.coefficients = _conjugate_gradients(
            normal, target, self.coefficients, 2, self._precondition
        )

    def shortened(self, tolerance: float) -> Tensor:
        maps = self.series.forward(self.coefficients)
        power = coil_power(maps)
        brightness = power * coil_power(self.image[None])
        # A little weight on the air keeps the shorter series tame there.
        weights = brightness + 1e-3 * brightness.mean()
        maps = maps * power.clamp(min=1e-12).rsqrt()
        terms = [min(n, SHORT_TERMS) for n in self.series.terms]
        shorter = FourierSeries(terms, self.series.matrix, self.series.periods)
        coefficients = fit_series(shorter, maps, weights)
        error = map_error(shorter.forward(coefficients), maps, brightness)
        return coefficients if error < tolerance else self.coefficients

    def _precondition(self, values: Tensor) -> Tensor:
        """The maps' step as it would be if all of k-space had been sampled."""
        return torch.cholesky_solve(values.flatten(1).T, self._factor).T.reshape(values.shape)


def roughness(terms: Sequence[int]) -> Tensor:
    """(*terms): each term's squared third derivative, in cycles per field of view."""
    squared = torch.zeros(())
    for n in terms:
        squared = squared[..., None] + ((torch.arange(n) - n // 2) / PERIOD) ** 2
    return squared**3


def _dot(first: Tensor, second: Tensor) -> float:
    return float(torch.vdot(first.flatten(), second.flatten()).real)


def _conjugate_gradients(
    normal: Callable[[Tensor], Tensor],
    target: Tensor,
    solution: Tensor,
    n_steps: int,
    precondition: Callable[[Tensor], Tensor] = lambda residual: residual,
) -> Tensor:
    residual = target - normal(solution)
    direction, previous = torch.zeros_like(solution), 1.0
    for _ in range(n_steps):
        step = precondition(residual)
        energy = _dot(residual, step)
        direction = step + energy / previous * direction
        mapped = normal(direction)
        curvature = _dot(direction, mapped)
        if not (energy > 0 and curvature > 0):
            break
        length, previous = energy / curvature, energy
        solution, residual = solution + length * direction, residual - length * mapped
    return solution
