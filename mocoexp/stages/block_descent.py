"""Extreme MRI's optimiser: preconditioned stochastic descent on rank-1 blocks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral

import torch
from torch import Tensor

from mocoexp.models.mslr import MslrImages, Scale
from mocoexp.operators.blocks import sweep_blocks
from mocoexp.prepare.settings import require_number

# Goes once through the frames, giving each one's number and image.
Series = Callable[[], Iterable[tuple[int, Tensor]]]
TINY = 1e-30


class BlockDescent(torch.optim.Optimizer):
    """Steps both factors of every block from one frame's gradient image, without autograd.

    With e the windowed blocks of that image, T frames, J scales and σ a block's first singular
    value at the start, the steps are along
        (T e conj(R[t]) + λ L) / (J σ + λ)   and   (Σ e conj(L) + λ R[t]) / (J σ + λ).
    A scale's λ is the weight times √(block voxels) + √T + √(2 ln blocks), the size of the largest
    singular value of unit noise.

    step: the first step of both factors. temporal_step multiplies it for R.
    phases: the step on L halves from each of this many equal parts of the fit to the next.
    """

    def __init__(
        self, images: MslrImages, step: float = 1.0, phases: int = 3, temporal_step: float = 1.0
    ) -> None:
        self.images = images
        self.phases = require_number("phases", phases, 1, kind=Integral)
        self.temporal_step = require_number("temporal_step", temporal_step, 0)
        factors = list(images.parameters())
        groups = [{"params": factors[index : index + 2]} for index in range(0, len(factors), 2)]
        super().__init__(groups, {"lr": require_number("step", step, TINY), "penalty": 0.0})

    @property
    def step_size(self) -> float:
        return float(self.param_groups[0]["lr"])

    def set_weight(self, weight: float) -> None:
        for group, layout in zip(self.param_groups, self.images.layouts, strict=True):
            sizes = (
                math.prod(layout.block),
                self.images.n_frames,
                2 * math.log(math.prod(layout.count)),
            )
            group["penalty"] = weight * sum(map(math.sqrt, sizes))

    def halve_step(self) -> None:
        for group in self.param_groups:
            group["lr"] /= 2

    @torch.no_grad()
    def start(
        self, series: Series, chosen: Sequence[int], iterations: int, generator: torch.Generator
    ) -> None:
        """Set the chosen scales, each on its own, to the best rank-1 blocks of a series.

        Power iterations find them, from random spatial factors.
        """
        scales = [self.images.scales()[index] for index in chosen]
        for scale in scales:
            for plane in scale.spatial:
                plane.copy_(torch.randn(plane.shape, dtype=plane.dtype, generator=generator))
        for _ in range(iterations):
            for frame, image in series():
                for layout, spatial, temporal in scales:
                    temporal[frame] = sweep_blocks(image, spatial, layout)
            for index, scale in zip(chosen, scales, strict=True):
                unit = scale.temporal / _norms(scale.temporal, [0]).clamp(min=TINY)
                self._state(index)["first_courses"] = torch.view_as_real(unit)
            self.restart(series, chosen)

    @torch.no_grad()
    def start_still(self, image: Tensor, index: int) -> None:
        """Make one scale show this image in every frame."""
        scale = self.images.scales()[index]
        gain = math.sqrt(self.images.n_frames)
        scale.spatial.zero_()
        _add_windowed(image, scale, torch.full_like(scale.temporal[0], gain))
        scale.temporal.fill_(1 / gain)
        self._balance(index)

    @torch.no_grad()
    def restart(self, series: Series, chosen: Sequence[int]) -> None:
        """Go back to what `start` gave. One pass through the series spares keeping a copy."""
        scales = [self.images.scales()[index] for index in chosen]
        for index, scale in zip(chosen, scales, strict=True):
            scale.temporal.copy_(torch.view_as_complex(self._state(index)["first_courses"]))
            scale.spatial.zero_()
        for frame, image in series() if scales else ():
            for scale in scales:
                _add_windowed(image, scale, scale.temporal[frame].conj())
        for index in chosen:
            self._balance(index)

    @torch.no_grad()
    def descend(self, frame: int, gradient: Tensor, progress: float) -> None:
        """One step. progress: the share of the fit's epochs that are over."""
        decay = 0.5 ** int(progress * self.phases + 1e-9)
        n_scales = len(self.param_groups)
        for index, (layout, spatial, temporal) in enumerate(self.images.scales()):
            group, course = self.param_groups[index], temporal[frame]
            penalty = group["penalty"]
            rate = group["lr"] / (n_scales * self._state(index)["sigma"] + (penalty + TINY))
            keep = 1 - rate * (decay * penalty)
            push = course.conj() * rate * (-decay * self.images.n_frames)
            overlaps = sweep_blocks(gradient, spatial, layout, keep, push)
            course -= overlaps.add_(course, alpha=penalty) * (rate * self.temporal_step)

    @torch.no_grad()
    def penalty(self) -> float:
        """Σ λ (‖L‖² + ‖R‖²) over the scales."""
        return sum(
            group["penalty"]
            * float(torch.linalg.vector_norm(factor.flatten(1), dim=1).square().sum())
            for group in self.param_groups
            for factor in group["params"]
        )

    def _balance(self, index: int) -> None:
        """Share each block's size equally between its spatial factor and its unit time course."""
        layout, spatial, temporal = self.images.scales()[index]
        n_axes = len(layout.matrix)
        sigma = _norms(spatial, range(n_axes, 2 * n_axes))
        spatial *= sigma.clamp(min=TINY).rsqrt()[(..., *[None] * n_axes)]
        temporal *= sigma.sqrt()
        self._state(index)["sigma"] = sigma

    def _state(self, index: int) -> dict[str, Tensor]:
        return self.state[self.param_groups[index]["params"][0]]


def _add_windowed(image: Tensor, scale: Scale, weights: Tensor) -> None:
    sweep_blocks(image, scale.spatial, scale.layout, torch.ones_like(weights.real), weights)


def _norms(values: Tensor, axes: Iterable[int]) -> Tensor:
    return torch.linalg.vector_norm(torch.view_as_real(values), dim=(*axes, -1))
