"""The best change of some images, when a convolution stands in for the data term's curvature."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from mocoexp.models.regularisers.base import Regulariser
from mocoexp.operators.differences import smooth
from mocoexp.stages.joint.readouts import Readouts

# The curvature of a penalty that does not state its Huber ε is taken to be that of this one.
USUAL_ROUNDING = 0.005


def sampling_spectra(readouts: Readouts, grid: tuple[int, ...]) -> Tensor:
    """(2, *grid), in the FFT's order: the curvature of the data term in each cell of k-space.

    The first is the sum of the cell's weights, which is the mean curvature. The second is the
    weight of one sample, which is how far the curvature exceeds its mean where samples are sparse.
    """
    view = readouts.view
    sums = torch.zeros(2, math.prod(grid), device=view.device)
    for samples in view.stream():
        weights = readouts.weigh(samples.weights[0])
        index = torch.zeros_like(weights, dtype=torch.long)
        for cycles, n in zip(samples.trajectory[0].round().long().T, grid, strict=True):
            weights = weights * (cycles.abs() <= n // 2)
            index = index * n + (cycles + n // 2).clamp(0, n - 1)
        sums.index_add_(1, index, torch.stack([weights, weights**2]))
    sums, n_axes = sums.view(2, *grid), len(grid)
    # The coils spread a sample over its neighbours, but must not hide a dense cell.
    spread = smooth(sums, n_axes, 1.0)
    mean = spread[0].maximum(smooth(sums[0], n_axes, 0.3))
    spectra = torch.stack([mean, spread[1] / spread[0].clamp(min=1e-12)])
    return torch.fft.ifftshift(spectra, tuple(range(1, n_axes + 1)))


@dataclass(frozen=True)
class Surrogate:
    """Minimise ⟨gradient, Δ⟩ + ⟨Δ, C Δ⟩ / 2 + weight × voxels × regulariser(images + Δ).

    Images and gradients are (K, *grid, 2), and the regulariser sees all K together.
    C = gainᴴ F⁻¹ curvature F gain. The curvature is real, (K, *grid), in the FFT's order.
    gain: complex (*grid). Its phase undoes the images' slow phase.
    scales: (K, 2), which multiply each image's parts, in phase and out of it, in the regulariser.
    """

    curvature: Tensor
    gain: Tensor
    scales: Tensor
    regulariser: Regulariser

    def energy(self, change: Tensor, spectrum: Tensor, other: Tensor | None = None) -> float:
        """⟨other, C change⟩, where C has this spectrum and `other` is by default `change`."""
        total = 0.0
        for index, image in enumerate(change):
            first = torch.fft.fftn(torch.view_as_complex(image) * self.gain, norm="ortho")
            second = first
            if other is not None:
                second = torch.fft.fftn(
                    torch.view_as_complex(other[index]) * self.gain, norm="ortho"
                )
            total += float(torch.vdot(second.flatten(), (first * spectrum).flatten()).real)
        return total

    def solve(self, images: Tensor, gradient: Tensor, weight: float, n_steps: int) -> Tensor:
        """Δ, by Nesterov's steps with a preconditioner that bounds both terms' curvature."""
        grid, n_axes = self.gain.shape, self.gain.ndim
        axes, size = tuple(range(-n_axes, 0)), self.gain.abs()
        scales = self.scales.view(-1, 2, *[1] * n_axes)
        curvature = _symmetric(self.curvature)[:, None]
        rounding = getattr(self.regulariser, "rounding", USUAL_ROUNDING)
        # The penalty curves most where the image is flat.
        flat = 1 / (
            rounding * math.sqrt(1 + rounding / getattr(self.regulariser, "edge", math.inf))
        )
        stiffness = weight * self.regulariser.weight * flat / float(size.min()) ** 2
        step = (curvature + stiffness * scales**2 * _laplacian(grid, size.device)).reciprocal_()
        step.nan_to_num_(0, 0)
        start = _parts(images, self.gain / size).mul_(scales)
        slope = _parts(gradient, self.gain / size**2)
        ahead = change = torch.zeros_like(step, dtype=torch.complex64)
        for count in range(n_steps):
            point = start
            if count:
                point = torch.fft.irfftn(ahead, grid, axes).mul_(scales).div_(size).add_(start)
            total = self._penalty_slope(point, weight).mul_(scales).div_(size).add_(slope)
            spectrum = torch.view_as_real(torch.fft.rfftn(total, dim=axes))
            spectrum.addcmul_(torch.view_as_real(ahead), curvature[..., None])
            moved = ahead - torch.view_as_complex(spectrum.mul_(step[..., None]))
            ahead, change = torch.lerp(change, moved, 1 + count / (count + 3)), moved
        parts = torch.fft.irfftn(change, grid, axes)
        return torch.view_as_real(torch.complex(*parts.unbind(1)).div_(self.gain))

    def _penalty_slope(self, parts: Tensor, weight: float) -> Tensor:
        n_axes = self.gain.ndim
        with torch.enable_grad():
            point = parts.detach().requires_grad_()
            values = (
                point.flatten(0, 1)[None] if len(parts) > 1 else torch.complex(*point.unbind(1))
            )
            penalty = self.regulariser(values, n_axes) * (weight * self.gain.numel())
            return torch.autograd.grad(penalty, point)[0]


class Momentum(nn.Module):
    """Nesterov's momentum for one block of unknowns, from each pass to the next.

    velocity: from the surrogate's last minimum but one to its last. move: the last whole update.
    """

    velocity: Tensor
    move: Tensor
    count: Tensor

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.register_buffer("velocity", torch.zeros_like(like))
        self.register_buffer("move", torch.zeros_like(like))
        self.register_buffer("count", torch.tensor(0))

    def forward(self, change: Tensor, looks_ahead: bool) -> Tensor:
        """The update, from the change that the surrogate asks for. That is overwritten."""
        self.velocity.mul_(self._momentum()).add_(change)
        # A change that opposes the motion shows that it has overshot.
        self.count.add_(1).mul_(looks_ahead and inner(change, self.velocity) > 0)
        self.move = change.add_(self.velocity, alpha=self._momentum())
        return self.move

    def restart(self) -> None:
        self.count.zero_()
        self.velocity.zero_()

    def _momentum(self) -> float:
        return int(self.count) / (int(self.count) + 3)


def inner(first: Tensor, second: Tensor) -> float:
    return float(torch.dot(first.flatten(), second.flatten()))


def _parts(images: Tensor, factor: Tensor) -> Tensor:
    """(K, 2, *grid): the two parts of (K, *grid, 2) images times a complex factor."""
    return torch.view_as_real(torch.view_as_complex(images) * factor).movedim(-1, 1).contiguous()


def _symmetric(spectrum: Tensor) -> Tensor:
    """The larger of its values at k and -k, which a real image has in common, for `rfftn`."""
    axes = tuple(range(1, spectrum.ndim))
    mirrored = spectrum.flip(axes).roll([1] * len(axes), axes)
    return spectrum.maximum(mirrored)[..., : spectrum.shape[-1] // 2 + 1].contiguous()


def _laplacian(grid: tuple[int, ...], device: torch.device) -> Tensor:
    """The spectrum of DᴴD, for `rfftn`."""
    total = torch.zeros((), device=device)
    for n in grid:
        total = (
            total[..., None] + 2 - 2 * torch.cos(2 * math.pi * torch.arange(n, device=device) / n)
        )
    return total[..., : grid[-1] // 2 + 1]
