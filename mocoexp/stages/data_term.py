"""The data term of methods that fit one image to each group of readouts."""

from __future__ import annotations

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from mocoexp.operators.solvers import LinearMap, inner
from mocoexp.prepare.acquisition import Acquisition, Samples


class GroupFit:
    """½ ‖√W (A x - y)‖² per voxel over one group of readouts, without keeping their k-space.

    parts: the group's samples, in any number of pieces.
    gain: multiplies W. The inverse of the group's share of the scan makes AᴴWA about I.
    """

    def __init__(self, data: Acquisition, parts: Iterable[Samples], gain: float) -> None:
        self.right_side = torch.zeros(1, *data.matrix, dtype=torch.complex64, device=data.device)
        self.energy = torch.zeros((), device=data.device)
        trajectories, weights = [], []
        for samples in parts:
            weighted = samples.kspace * (gain * samples.weights[:, None])
            self.right_side += data.sense(samples).adjoint(weighted)
            self.energy += inner(weighted, samples.kspace).sum()
            trajectories.append(samples.trajectory)
            weights.append(gain * samples.weights)
        self.normal: LinearMap = torch.zeros_like
        if weights:
            whole = samples._replace(trajectory=torch.cat(trajectories, 1))
            self.normal = data.sense(whole).normal(torch.cat(weights, 1))

    def gradient_and_loss(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """AᴴW(Ax - y), and the term's value, at a (1, *matrix) image."""
        gradient = self.normal(image) - self.right_side
        twice = inner(image, gradient - self.right_side).sum() + self.energy
        return gradient, twice / (2 * math.prod(image.shape))


class StepFit:
    """The same term over a few readouts, which is made anew each time and keeps no image."""

    def __init__(self, data: Acquisition, samples: Samples, gain: float) -> None:
        self.sense = data.sense(samples)
        self.kspace = samples.kspace
        self.weights = gain * samples.weights[:, None]

    @property
    def right_side(self) -> Tensor:
        return self.sense.adjoint(self.weights * self.kspace)

    def gradient_and_loss(self, image: Tensor) -> tuple[Tensor, Tensor]:
        residual = self.sense.forward(image) - self.kspace
        weighted = self.weights * residual
        return self.sense.adjoint(weighted), inner(weighted, residual).sum() / (2 * image.numel())


def fit_groups(data: Acquisition, memberships: Tensor) -> list[GroupFit]:
    """One term for each row of (groups, readouts) weights; their AᴴWA is about I on average."""
    gain = len(memberships) * data.fitted.sum() / (memberships * data.fitted).sum().clamp(min=1e-6)
    return [GroupFit(data, data.stream(row), float(gain)) for row in memberships]
