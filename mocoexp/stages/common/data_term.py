"""The data term of methods that fit one image to each group of readouts."""

from __future__ import annotations

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from mocoexp.operators.solvers import LinearMap, inner
from mocoexp.prepare.acquisition import Acquisition, Samples


def scaled_weights(samples: Samples, gain: float, weight_cap: float | None) -> Tensor:
    """(B, M): the density weights times `gain`, levelling off at `weight_cap` cells of k-space.

    The inverse of a group's share of the scan is the gain that makes its AᴴWA about I. Where
    k-space is undersampled, a sample cannot speak for all the area around it; uncapped, its
    weight only amplifies noise and shortens the stable step.
    """
    weights = gain * samples.weights
    return weights if weight_cap is None else weights / (1 + weights / weight_cap)


class GroupFit:
    """½ ‖√W (A x - y)‖² per voxel over one group of readouts, without keeping their k-space.

    parts: the group's samples, in any number of pieces.
    gain, weight_cap: as in `scaled_weights`.
    """

    def __init__(
        self,
        data: Acquisition,
        parts: Iterable[Samples],
        gain: float,
        weight_cap: float | None = None,
    ) -> None:
        self.right_side = torch.zeros(1, *data.matrix, dtype=torch.complex64, device=data.device)
        self.energy = torch.zeros((), device=data.device)
        trajectories, weights = [], []
        for samples in parts:
            weights.append(scaled_weights(samples, gain, weight_cap))
            weighted = samples.kspace * weights[-1][:, None]
            self.right_side += data.sense(samples).adjoint(weighted)
            self.energy += inner(weighted, samples.kspace).sum()
            trajectories.append(samples.trajectory)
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

    def __init__(
        self, data: Acquisition, samples: Samples, gain: float, weight_cap: float | None
    ) -> None:
        self.sense = data.sense(samples)
        self.kspace = samples.kspace
        self.weights = scaled_weights(samples, gain, weight_cap)[:, None]

    @property
    def right_side(self) -> Tensor:
        return self.sense.adjoint(self.weights * self.kspace)

    def gradient_and_loss(self, image: Tensor) -> tuple[Tensor, Tensor]:
        residual = self.sense.forward(image) - self.kspace
        weighted = self.weights * residual
        return self.sense.adjoint(weighted), inner(weighted, residual).sum() / (2 * image.numel())
