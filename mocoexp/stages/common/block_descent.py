"""Extreme MRI's optimiser: preconditioned stochastic descent on rank-1 blocks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from mocoexp.constraints import Count, NonNegative, Positive, checked
from mocoexp.models.mslr import MslrImages, Scale
from mocoexp.operators.block_resampling import resample_blocks
from mocoexp.operators.blocks import sweep_blocks

# Goes once through the frames, giving each one's number and image.
FrameStream = Callable[[], Iterable[tuple[int, Tensor]]]
TINY = 1e-30
# Scales share a step equally, but the widest gets at least this, as it holds what never changes.
WIDEST_SHARE = 0.75


class BlockDescent(torch.optim.Optimizer):
    """Steps both factors of every block from one frame's gradient image, without autograd.

    With e the windowed blocks of that image, T frames, J scales and σ a block's first singular
    value at the start, the steps are along
        (T e conj(R[t]) + λ L) / (J σ + λ)   and   (Σ e conj(L) + λ R[t]) / (J σ + λ).
    A scale's λ is the weight times √(block voxels) + √T + √(2 ln blocks), the size of the largest
    singular value of unit noise.

    step: the first step of both factors.
    phases: the step on L halves from each of this many equal parts of the fit to the next.
    smoothness: adds so many times λ ‖R[t + 1] - R[t]‖² to the cost.
    """

    @checked
    def __init__(
        self,
        images: MslrImages,
        step: Positive = 1.0,
        phases: Count = 3,
        smoothness: NonNegative = 0.0,
    ) -> None:
        self.images = images
        self.phases, self.smoothness = phases, smoothness
        factors = list(images.parameters())
        groups = [{"params": factors[index : index + 2]} for index in range(0, len(factors), 2)]
        super().__init__(groups, {"lr": step, "penalty": 0.0, "curvature": 1.0})

    @property
    def step_size(self) -> float:
        return float(self.param_groups[0]["lr"])

    def calibrate(self, weight: float, curvature: float) -> None:
        """weight: λ before each scale's factor. curvature: a frame's mean eigenvalue."""
        for group, layout in zip(self.param_groups, self.images.layouts, strict=True):
            sizes = (
                math.prod(layout.block),
                self.images.n_frames,
                2 * math.log(math.prod(layout.count)),
            )
            group["penalty"] = weight * sum(map(math.sqrt, sizes))
            group["curvature"] = curvature

    def halve_step(self) -> None:
        for group in self.param_groups:
            group["lr"] /= 2

    @torch.no_grad()
    def start(
        self,
        series: FrameStream,
        chosen: Sequence[int],
        iterations: int,
        generator: torch.Generator,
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
    def restart(self, series: FrameStream, chosen: Sequence[int]) -> None:
        """Go back to what `start` gave. One pass through the series spares keeping a copy."""
        scales = [self.images.scales()[index] for index in chosen]
        for index, scale in zip(chosen, scales, strict=True):
            scale.temporal.copy_(torch.view_as_complex(self._state(index)["first_courses"]))
            scale.spatial.zero_()
        for frame, image in series():
            for scale in scales:
                _add_windowed(image, scale, scale.temporal[frame].conj())
        for index in chosen:
            self._balance(index)

    @torch.no_grad()
    def start_from(self, coarse: MslrImages) -> None:
        """Set every scale to that of the same fit on a coarser grid.

        Scales that were too narrow to tell apart there share the narrowest one equally.
        """
        given, scales = coarse.scales(), self.images.scales()
        n_sharing = max(1, len(scales) - len(given) + 1)
        for index, (layout, spatial, temporal) in enumerate(scales):
            old = given[max(0, index + len(given) - len(scales))]
            courses = resample_blocks(old.spatial, old.temporal, old.layout, layout, spatial)
            sizes = _norms(courses, [0]).clamp(min=TINY)
            temporal.copy_(courses / sizes)
            sizes /= n_sharing if index < n_sharing else 1
            spatial *= sizes[(..., *[None] * sizes.ndim)]
            self._balance(index)

    @torch.no_grad()
    def mix_frames(self, courses: Tensor) -> None:
        """Make each frame a mixture of the first n. courses: (frames, n), orthonormal columns."""
        for scale in self.images.scales():
            first = scale.temporal[: courses.shape[1]]
            scale.temporal.copy_(torch.tensordot(courses.to(first.dtype), first, 1))

    @torch.no_grad()
    def descend(self, frame: int, gradient: Tensor, progress: float) -> None:
        """One step. progress: the share of the fit's epochs that are over."""
        decay = 0.5 ** int(progress * self.phases + 1e-9)
        for index, (layout, spatial, temporal) in enumerate(self.images.scales()):
            penalty, course = self.param_groups[index]["penalty"], temporal[frame]
            spatial_rate, temporal_rate = self._rates(index, course, decay)
            keep = 1 - spatial_rate * penalty
            push = course.conj() * (spatial_rate * -self.images.n_frames)
            overlaps = sweep_blocks(gradient, spatial, layout, keep, push)
            course -= overlaps.add_(course, alpha=penalty) * temporal_rate
            if self.smoothness:
                # An implicit step, which is stable at any weight.
                near = [temporal[t] for t in (frame - 1, frame + 1) if 0 <= t < len(temporal)]
                pull = temporal_rate * (self.smoothness * penalty)
                course.add_(pull * sum(near)).div_(1 + pull * len(near))

    def begin_epoch(self) -> None:
        """A subclass may renew its preconditioner here."""

    @torch.no_grad()
    def penalty(self) -> float:
        """Σ λ (‖L‖² + ‖R‖² + smoothness ‖R[t + 1] - R[t]‖²) over the scales."""
        total = 0.0
        for group in self.param_groups:
            spatial, temporal = group["params"]
            roughness = self.smoothness and self.smoothness * _energy(temporal.diff(dim=0))
            total += group["penalty"] * (_energy(spatial) + _energy(temporal) + roughness)
        return total

    def _rates(self, index: int, course: Tensor, decay: float) -> tuple[Tensor, Tensor]:
        """The step over the preconditioner, (*count), for L and for R."""
        group, sigma = self.param_groups[index], self._state(index)["sigma"]
        rate = group["lr"] / (len(self.param_groups) * sigma + (group["penalty"] + TINY))
        return rate * decay, rate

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


class ScaledDescent(BlockDescent):
    """The same descent, with each factor's step divided by the present size of the other.

    The fixed σ suits a faint start from gridded frames. From a start at full size it would all but
    freeze R; this preconditioner suits any start. Both steps halve with the phases.

    floor: blocks fainter than this share of bright tissue step as if they were that large, so they
        grow only where the data insist.
    temporal_step: multiplies the step on R.
    """

    @checked
    def __init__(
        self,
        images: MslrImages,
        step: Positive = 1.0,
        phases: Count = 3,
        floor: Positive = 0.02,
        temporal_step: NonNegative = 0.5,
        smoothness: NonNegative = 0.0,
    ) -> None:
        super().__init__(images, step, phases, smoothness)
        self.floor, self.temporal_step = floor, temporal_step

    @torch.no_grad()
    def begin_epoch(self) -> None:
        self._sizes = []
        for layout, spatial, temporal in self.images.scales():
            n_axes = len(layout.matrix)
            least = self.floor * math.sqrt(math.prod(layout.stride) * self.images.n_frames)
            norms = _norms(spatial, range(n_axes, 2 * n_axes)), _norms(temporal, [0])
            self._sizes.append([norm.square() + least for norm in norms])

    def _rates(self, index: int, course: Tensor, decay: float) -> tuple[Tensor, Tensor]:
        group, n_scales = self.param_groups[index], len(self.param_groups)
        of_spatial, of_temporal = self._sizes[index]
        # A time course may peak in this frame, far above its mean.
        of_temporal = of_temporal.maximum(course.abs().square() * self.images.n_frames)
        share = max(WIDEST_SHARE if index == n_scales - 1 else 0, 1 / n_scales)
        step, penalty = group["lr"] * decay, group["penalty"]
        return (
            step / (of_temporal / share + penalty),
            step * self.temporal_step / (of_spatial * (n_scales * group["curvature"]) + penalty),
        )


def _add_windowed(image: Tensor, scale: Scale, weights: Tensor) -> None:
    sweep_blocks(image, scale.spatial, scale.layout, torch.ones_like(weights.real), weights)


def _energy(factor: Tensor) -> float:
    return float(torch.linalg.vector_norm(factor.flatten(1), dim=1).square().sum())


def _norms(values: Tensor, axes: Iterable[int]) -> Tensor:
    return torch.linalg.vector_norm(torch.view_as_real(values), dim=(*axes, -1))
