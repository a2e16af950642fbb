"""The data term of one frame of a movie, for stages that step a frame at a time."""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from mocoexp.models.movie import MotionModel, Movie
from mocoexp.operators.grids import resize_linear
from mocoexp.operators.sense.coil_maps import CoilMaps
from mocoexp.operators.sense.plan import SensePlan
from mocoexp.operators.solvers import largest_eigenvalue
from mocoexp.operators.warping.warp import warp
from mocoexp.prepare.acquisition import Acquisition
from mocoexp.stages.common.data_term import DataTerm, NormalEquations, weighted_energy
from mocoexp.stages.common.motion_settings import MAX_BATCH_VOXELS

LANCZOS_STEPS = 12


class FrameTerm:
    """`DataTerm` as a function of a frame's image before it is warped as `movie` says.

    inverse: fields that carry the residual back, in place of the warp's exact adjoint.
    """

    def __init__(self, view: Acquisition, movie: Movie, inverse: MotionModel | None) -> None:
        self.view, self.movie, self.inverse = view, movie, inverse
        self.is_plain = movie.motion is None and movie.shading is None and movie.order == 1
        self.is_plain &= movie.images.matrix == view.matrix

    def __call__(self, frame: int, image: Tensor | None) -> tuple[Tensor, Tensor]:
        """The energy and the gradient. None stands for an image of zeros."""
        n_steps = self.movie.steps_per_frame
        steps = torch.arange(frame * n_steps, (frame + 1) * n_steps)
        size = max(1, MAX_BATCH_VOXELS // math.prod(self.view.matrix))
        (energy, gradient), *others = (self._of_steps(part, image) for part in steps.split(size))
        for other in others:
            energy, gradient = energy + other[0], gradient.add_(other[1])
        return energy, gradient

    def sampling(self) -> tuple[Tensor, Tensor]:
        """The trajectory (1, M, D) and weights (1, M) of a frame with the most fitted readouts."""
        counts = self.view.steps_of(self.view.fitted.nonzero()[:, 0]).bincount()
        samples = self.view.frames([int(counts.argmax())])
        return samples.trajectory, samples.weights

    def _of_steps(self, steps: Tensor, image: Tensor | None) -> tuple[Tensor, Tensor]:
        movie = self.movie
        samples = self.view.frames(steps, movie.steps_per_frame)
        seen = None if image is None else image[None]
        if not self.is_plain:
            source = samples.kspace.new_zeros(1, *movie.images.matrix) if seen is None else seen
            with torch.no_grad():
                fields = None if movie.motion is None else movie.motion(samples.times)
            with torch.enable_grad():
                seen = movie.render(source.requires_grad_(), fields, samples.times)
        energy, gradient = DataTerm(self.view, samples).energy_and_gradient(
            None if image is None or seen is None else seen.detach()
        )
        if self.inverse is not None:
            gradient = self._carry_back(gradient, samples.times, self.inverse)
        elif not self.is_plain and seen is not None:
            (gradient,) = torch.autograd.grad(seen, source, gradient)
        return energy, gradient[0]

    @torch.no_grad()
    def _carry_back(self, gradients: Tensor, times: Tensor, inverse: MotionModel) -> Tensor:
        movie = self.movie
        if movie.shading is not None:
            gradients = gradients * resize_linear(movie.shading(times), movie.matrix).conj()
        carried = warp(gradients, inverse(times), movie.images.matrix, movie.order)
        # The adjoint shares each voxel out, where a warp keeps its intensity.
        share = math.prod(movie.matrix) / math.prod(movie.images.matrix)
        return carried.sum(0, keepdim=True) * share


class WholeScanTerm:
    """A `FrameTerm` with all readouts as one frame, by way of the normal equations."""

    def __init__(self, view: Acquisition) -> None:
        self.view = view

    def __call__(self, frame: int, image: Tensor | None) -> tuple[Tensor, Tensor]:
        images = None if image is None else image[None]
        energy, gradient = self._equations.energy_and_gradient(images)
        return energy, gradient[0]

    def sampling(self) -> tuple[Tensor, Tensor]:
        parts = [(samples.trajectory, samples.weights) for samples in self.view.stream()]
        trajectory, weights = (torch.cat(part, 1) for part in zip(*parts, strict=True))
        return trajectory, weights

    @cached_property
    def _equations(self) -> NormalEquations:
        return NormalEquations(self.view, self.view.stream())


def data_energy(view: Acquisition) -> Tensor:
    """‖√W y‖² over all fitted readouts."""
    return torch.stack([weighted_energy(x.kspace, x.weights) for x in view.stream()]).sum()


def sampling_norm(
    term: FrameTerm | WholeScanTerm, view: Acquisition, generator: torch.Generator
) -> float:
    """The largest eigenvalue of FᴴWF for one frame, without coils."""
    trajectory, weights = term.sampling()
    maps = CoilMaps.uniform(len(view.matrix)).to(view.device)
    normal = SensePlan(maps, view.matrix, view.facts["backend"], view.device)(trajectory).normal(
        weights
    )
    start = torch.randn(1, *view.matrix, dtype=torch.complex64, generator=generator)
    return float(largest_eigenvalue(normal, start.to(view.device), LANCZOS_STEPS))
