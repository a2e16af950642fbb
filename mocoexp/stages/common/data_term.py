"""The data term ‖√W (A x - y)‖², which every stage that meets k-space takes from here.

A is the SENSE operator, W the weights of the samples and y their k-space. The term's value is
called its energy. A gradient is that of half the energy: AᴴW (A x - y).
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from mocoexp.operators.solvers import LinearMap, inner
from mocoexp.prepare.acquisition import Acquisition, Samples

N_PROBED_STEPS = 48


def weighted_energy(kspace: Tensor, weights: Tensor) -> Tensor:
    """‖√W y‖², for k-space or a residual (B, C, M) and weights (B, M). It is differentiable."""
    return (torch.view_as_real(kspace).square().sum(1) * weights[..., None]).sum()


class DataTerm:
    """The term over B groups of readouts, each with its own image, computed in k-space.

    gain: multiplies the weights. The inverse of a group's share of the scan makes AᴴWA about I.
    weight_cap: the weights then level off at this many cells of k-space. Where k-space is
        undersampled, a sample cannot speak for all the area around it; uncapped, its weight only
        amplifies noise and shortens the stable step.
    """

    def __init__(
        self, data: Acquisition, samples: Samples, gain: float = 1, weight_cap: float | None = None
    ) -> None:
        self.sense, self.kspace = data.sense(samples), samples.kspace
        weights = gain * samples.weights
        self.weights = weights if weight_cap is None else weights / (1 + weights / weight_cap)

    def energy(self, images: Tensor) -> Tensor:
        """At (B, *matrix) images, for autograd to differentiate."""
        return weighted_energy(self.sense.forward(images) - self.kspace, self.weights)

    def energy_and_gradient(self, images: Tensor | None) -> tuple[Tensor, Tensor]:
        """Without autograd. None stands for images of zeros, and saves a transform."""
        residual = -self.kspace if images is None else self.sense.forward(images) - self.kspace
        gradient = self.sense.adjoint(residual * self.weights[:, None])
        return weighted_energy(residual, self.weights), gradient


class PoweredWeights:
    """Turns density weights into a power of them that has the same sum over the scan.

    total: that sum. noise_gain: how much weaker white noise is in the gridded image than in the
    data term. Both come from random time steps, since those of a stack differ in a cycle.
    """

    def __init__(
        self, view: Acquisition, steps_per_frame: int, power: float, generator: torch.Generator
    ) -> None:
        n_steps = view.n_frames * steps_per_frame
        order = torch.randperm(n_steps, generator=generator)[:N_PROBED_STEPS]
        sums = torch.zeros(3, dtype=torch.float64)
        for steps in order.split(4):
            weights = view.frames(steps, steps_per_frame).weights.double().cpu()
            sums += torch.stack([(weights[weights > 0] ** p).sum() for p in (1, power, 2)])
        total, powered, squared = sums.clamp(min=1e-30).tolist()
        self.power, self.scale, self.total = power, total / powered, total * n_steps / len(order)
        self.noise_gain = math.sqrt(squared / (total * view.n_coils))

    def __call__(self, weights: Tensor) -> Tensor:
        return weights if self.power == 1 else self.scale * weights**self.power * (weights > 0)


class NormalEquations:
    """The term for one image as AᴴWA and AᴴWy, so that k-space is read once and not kept.

    parts: the samples, in any number of single groups. gain, weight_cap: as in `DataTerm`.
    """

    def __init__(
        self,
        data: Acquisition,
        parts: Iterable[Samples],
        gain: float = 1,
        weight_cap: float | None = None,
    ) -> None:
        self.right_side = torch.zeros(1, *data.matrix, dtype=torch.complex64, device=data.device)
        self.data_energy = torch.zeros((), device=data.device)
        trajectories, weights = [], []
        for samples in parts:
            term = DataTerm(data, samples, gain, weight_cap)
            energy, gradient = term.energy_and_gradient(None)
            self.right_side -= gradient
            self.data_energy += energy
            trajectories.append(samples.trajectory)
            weights.append(term.weights)
        self.normal: LinearMap = torch.zeros_like
        if weights:
            whole = samples._replace(trajectory=torch.cat(trajectories, 1))
            self.normal = data.sense(whole).normal(torch.cat(weights, 1))

    def energy_and_gradient(self, image: Tensor | None) -> tuple[Tensor, Tensor]:
        """As in `DataTerm`, at a (1, *matrix) image."""
        if image is None:
            return self.data_energy, -self.right_side
        gradient = self.normal(image) - self.right_side
        energy = inner(image, gradient - self.right_side).sum() + self.data_energy
        return energy.clamp(min=0), gradient
