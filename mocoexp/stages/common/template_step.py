"""The best change of a template, when a convolution stands in for the data term's curvature."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mocoexp.models.regularisers.base import Regulariser
from mocoexp.operators.differences import smooth
from mocoexp.operators.grids import crop_or_pad, resize_linear
from mocoexp.operators.warping.splines import spline_response
from mocoexp.prepare.acquisition import Acquisition

# Of the noise that is added to the fitted data, and taken from the held-out data, in a trial.
SHUFFLED_SHARE = 0.5


@dataclass(frozen=True)
class TemplateProblem:
    """Minimise Re⟨gradient, Δ⟩ + ⟨Δ, curvature(Δ)⟩ / 2 + weight × voxels × regulariser(image + Δ).

    image, gradient, gain: complex (*matrix). response: the convolution's real spectrum.
    Δ is multiplied by the gain before the convolution, and by its conjugate after.
    phase_weight: as in `stressed_phase`, for an image whose slow phase has been taken out.
    """

    image: Tensor
    gradient: Tensor
    response: Tensor
    gain: Tensor
    phase_weight: float
    regulariser: Regulariser

    def curvature(self, change: Tensor) -> Tensor:
        blurred = torch.fft.ifftn(torch.fft.fftn(change * self.gain).mul_(self.response))
        return blurred.mul_(self.gain.conj())

    def data_change(self, change: Tensor, gradient: Tensor) -> Tensor:
        """By how much Δ changes half the energy of data that have this gradient."""
        return torch.vdot(change.flatten(), (gradient + self.curvature(change) / 2).flatten()).real

    def solve(
        self, weight: float, make_optimiser: Callable[..., torch.optim.Optimizer], n_steps: int
    ) -> Tensor:
        """Δ, by steps whose rate falls linearly to zero."""
        parts = torch.zeros_like(torch.view_as_real(self.image), requires_grad=True)
        optimiser, change = make_optimiser([parts]), torch.view_as_complex(parts.detach())
        (group,) = optimiser.param_groups
        first_rate = group["lr"]
        for step in range(n_steps):
            group["lr"] = first_rate * (1 - step / n_steps)
            parts.grad = torch.view_as_real(self._gradient_at(change, weight))
            optimiser.step()
            parts.grad = None
        return change

    def _gradient_at(self, change: Tensor, weight: float) -> Tensor:
        """Autograd sees the regulariser alone, since each array that it keeps is a whole volume."""
        stress = _stress(change, self.phase_weight)
        image = change + self.image
        torch.view_as_real(image).mul_(stress)
        with torch.enable_grad():
            penalty = self.regulariser(image.requires_grad_()[None], change.ndim)
            (slope,) = torch.autograd.grad(penalty * (weight * change.numel()), image)
        del image, penalty
        gradient = self.curvature(change).add_(self.gradient)
        torch.view_as_real(gradient).addcmul_(torch.view_as_real(slope.resolve_conj()), stress)
        return gradient

    def middle(self, matrix: Sequence[int]) -> TemplateProblem:
        """The problem on the central voxels alone."""
        names = ("image", "gradient", "gain")
        parts = {name: crop_or_pad(getattr(self, name), matrix) for name in names}
        response = torch.fft.ifftshift(resize_linear(torch.fft.fftshift(self.response), matrix))
        return replace(self, response=response, **parts)  # type: ignore[arg-type]


def stressed_phase(images: Tensor, dephasing: Tensor, weight: float) -> Tensor:
    """Complex images times `dephasing`, with their imaginary part times `weight`."""
    return torch.view_as_complex(torch.view_as_real(images * dephasing) * _stress(images, weight))


def _stress(images: Tensor, weight: float) -> Tensor:
    """(1, weight) for each voxel of a row, by which torch multiplies faster than by one pair."""
    is_imaginary = torch.arange(2 * images.shape[-1], device=images.device).view(-1, 2) % 2
    return 1 + (weight - 1) * is_imaginary


def mean_response(view: Acquisition, weigh: Callable[[Tensor], Tensor], order: int) -> Tensor:
    """(*matrix): the spectrum of the convolution that is nearest to the whole scan's curvature.

    It is the sum of the weights in each cell of k-space, times the warp's blur, there and back.
    weigh: the weights of the data term, from the density weights.
    """
    cells = torch.zeros(math.prod(view.matrix), device=view.device)
    for samples in view.stream():
        index = torch.zeros((), dtype=torch.long, device=view.device)
        for cycles, n in zip(samples.trajectory[0].round().long().T, view.matrix, strict=True):
            index = index * n + (cycles + n // 2).clamp(0, n - 1)
        cells.index_add_(0, index, weigh(samples.weights[0]))
    response = torch.fft.ifftshift(smooth(cells.view(view.matrix), len(view.matrix), 1.0))
    return response * spline_response(view.matrix, view.device) ** 2 if order == 3 else response


def heldout_losses(
    problem: TemplateProblem,
    noise: Tensor,
    weights: Sequence[float],
    solve: Callable[[TemplateProblem, float], Tensor],
) -> list[float]:
    """For each weight, how much the solution raises the error of data that it has not seen.

    noise: the gradient of one random half of the readouts less the other's. Adding some of it
    shifts weight from one half to the other. The fit takes one such mixture, and the test takes the
    mixture whose noise is independent of that.
    """
    fitted = replace(problem, gradient=problem.gradient + SHUFFLED_SHARE * noise)
    unseen = problem.gradient - noise / SHUFFLED_SHARE
    # The best weight grows with the noise.
    noisier = math.hypot(1, SHUFFLED_SHARE)
    return [float(problem.data_change(solve(fitted, noisier * x), unseen)) for x in weights]
