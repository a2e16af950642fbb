"""Penalties on differences, in space or in time."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from mocoexp.constraints import Count, NonNegative, Positive, checked
from mocoexp.models.regularisers.base import Regulariser
from mocoexp.operators.differences import forward_differences
from mocoexp.operators.variation import denoise, total_variation


class TotalVariation(Regulariser):
    """The mean size of the gradient. It allows jumps: organ edges, sliding, sudden moves.

    isotropic: one size for all axes and components; else the mean absolute difference.
    rounding: differences below this cost their square.
    edge: differences above this cost their root, so that large jumps keep their height.
    iterations: dual steps in each proximal step, which has no closed form.
    """

    prox_copies = 15

    @checked
    def __init__(
        self,
        weight: NonNegative,
        isotropic: bool = True,
        rounding: Positive = 1e-3,
        edge: Positive | None = None,
        iterations: Count = 12,
    ) -> None:
        super().__init__(weight)
        self.iterations = iterations
        self.isotropic = isotropic
        self.rounding = rounding
        self.edge = math.inf if edge is None else edge

    def penalty(self, values: Tensor, n_axes: int) -> Tensor:
        if self.isotropic:
            return total_variation(values, n_axes, self.rounding, self.edge)
        return forward_differences(values, n_axes).abs().mean()

    def prox(self, values: Tensor, n_axes: int, step: float) -> Tensor:
        if self.isotropic:
            strength = step * self.weight * math.prod(values.shape[1:-n_axes])
            return denoise(values, n_axes, strength, self.iterations, self.rounding, self.edge)
        return denoise(values, n_axes, step * self.weight / n_axes, self.iterations, None)


class SquaredDifferences(Regulariser):
    """The mean square of the differences of one order, summed over the axes."""

    @checked
    def __init__(self, weight: NonNegative, order: Count = 1) -> None:
        super().__init__(weight)
        self.order = order

    def penalty(self, values: Tensor, n_axes: int) -> Tensor:
        return sum(
            (_energy(torch.diff(values, self.order, axis), values) for axis in range(-n_axes, 0)),
            start=values.real.new_zeros(()),
        )


class BendingEnergy(Regulariser):
    """The thin-plate energy: the mean square of all second derivatives. Affine motion is free."""

    def penalty(self, values: Tensor, n_axes: int) -> Tensor:
        total = values.real.new_zeros(())
        for first in range(-n_axes, 0):
            slope = torch.diff(values, dim=first)
            for second in range(first, 0):
                repeats = 1 if first == second else 2
                total = total + repeats * _energy(torch.diff(slope, dim=second), values)
        return total


def _energy(differences: Tensor, values: Tensor) -> Tensor:
    """Divided by the count of values, so that an axis too short to have differences gives zero."""
    return (differences * differences.conj()).real.sum() / values.numel()


class Sliding(TotalVariation):
    """For fields: tissue may slide, which is a jump in shear, but it stretches smoothly.

    It adds to the total variation `stiffness` times the mean square of each component's second
    difference along its own axis. Plain total variation drags the chest wall along with the lung,
    as a smooth wall shows no sign of motion along itself.
    """

    @checked
    def __init__(
        self,
        weight: NonNegative,
        stiffness: NonNegative,
        rounding: Positive = 0.01,
        edge: Positive | None = None,
    ) -> None:
        super().__init__(weight, rounding=rounding, edge=edge)
        self.stiffness = stiffness

    def penalty(self, values: Tensor, n_axes: int, firmness: Tensor | None = None) -> Tensor:
        """firmness: (*grid), which multiplies the stiffness at each point."""
        total = super().penalty(values, n_axes)
        for axis, component in enumerate(values.unbind(1), -n_axes):
            bends = torch.diff(component, 2, axis)
            if firmness is not None:
                bends = (
                    bends
                    * firmness.narrow(axis, min(1, bends.shape[axis]), bends.shape[axis]).sqrt()
                )
            total = total + self.stiffness * _energy(bends, component)
        return total
