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

    image, gradient, dephasing: complex (*matrix). response: the convolution's real spectrum.
    gain: (*matrix), real; it multiplies Δ on both sides of the convolution.
    dephasing, phase_weight: as in `stressed_phase`.
    """

    image: Tensor
    gradient: Tensor
    response: Tensor
    gain: Tensor
    dephasing: Tensor
    phase_weight: float
    regulariser: Regulariser

    def curvature(self, change: Tensor) -> Tensor:
        return torch.fft.ifftn(torch.fft.fftn(change * self.gain).mul_(self.response)).mul_(
            self.gain
        )

    def data_change(self, change: Tensor, gradient: Tensor) -> Tensor:
        """By how much Δ changes half the energy of data that have this gradient."""
        return torch.vdot(change.flatten(), (gradient + self.curvature(change) / 2).flatten()).real

    @torch.enable_grad()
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
            parts.grad = torch.view_as_real(self.curvature(change).add_(self.gradient))
            image = torch.view_as_complex(parts) + self.image
            image = stressed_phase(image[None], self.dephasing, self.phase_weight)
            (self.regulariser(image, change.ndim) * (weight * change.numel())).backward()
            optimiser.step()
        return change

    def middle(self, matrix: Sequence[int]) -> TemplateProblem:
        """The problem on the central voxels alone."""
        names = ("image", "gradient", "gain", "dephasing")
        parts = {name: crop_or_pad(getattr(self, name), matrix) for name in names}
        response = torch.fft.ifftshift(resize_linear(torch.fft.fftshift(self.response), matrix))
        return replace(self, response=response, **parts)  # type: ignore[arg-type]


def stressed_phase(images: Tensor, dephasing: Tensor, weight: float) -> Tensor:
    """Complex images times `dephasing`, with their imaginary part times `weight`."""
    parts = torch.view_as_real(images * dephasing)
    # Torch multiplies by a whole row far faster than by two numbers that it must repeat.
    is_imaginary = torch.arange(2 * images.shape[-1], device=parts.device).view(-1, 2) % 2
    return torch.view_as_complex(parts * (1 + (weight - 1) * is_imaginary))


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
