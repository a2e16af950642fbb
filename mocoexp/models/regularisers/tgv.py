"""Second-order total generalised variation (Bredies, Kunisch and Pock, 2010)."""

from __future__ import annotations

import math
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from mocoexp.constraints import Count, NonNegative, Positive, checked
from mocoexp.models.regularisers.base import Regulariser
from mocoexp.operators.differences import forward_differences, forward_differences_adjoint


class GeneralisedVariation(Regulariser):
    """min over w of mean |∇x - w| + ratio x mean |Ew|, with E the symmetrised gradient.

    Unlike total variation, it does not turn ramps into steps.
    iterations: primal-dual steps of the inner problem, which has no closed form.
    """

    prox_copies = 27

    @checked
    def __init__(self, weight: NonNegative, ratio: Positive = 2.0, iterations: Count = 8) -> None:
        super().__init__(weight)
        self.ratio = ratio
        self.iterations = iterations

    def penalty(self, values: Tensor, n_axes: int) -> Tensor:
        """An upper bound, which tightens with `iterations`."""
        parts = _as_parts(values)
        gradient = forward_differences(parts, n_axes)
        typical = _size(gradient.detach()).mean()
        _, slopes = self._solve(parts.detach(), n_axes, typical, is_fixed=True)
        second = _size(symmetrised_gradient(slopes)).mean()
        return (_size(gradient - slopes).mean() + self.ratio * second).minimum(
            _size(gradient).mean()
        )

    def prox(self, values: Tensor, n_axes: int, step: float) -> Tensor:
        if step * self.weight == 0:
            return values
        parts, _ = self._solve(_as_parts(values), n_axes, step * self.weight, is_fixed=False)
        return torch.complex(parts[0], parts[1]) if values.is_complex() else parts[0]

    @torch.no_grad()
    def _solve(
        self, target: Tensor, n_axes: int, bound: float | Tensor, is_fixed: bool
    ) -> tuple[Tensor, Tensor]:
        """The x and w that minimise ‖x - target‖² / 2 + bound x TGV; or w alone, with x fixed."""
        primal_step = 0.2
        dual_step = 1 / (primal_step * (4 * n_axes + 0.5 + math.sqrt(4 * n_axes + 0.25)))
        image = ahead = target
        slopes = slopes_ahead = target.new_zeros(n_axes, *target.shape)
        first = torch.zeros_like(slopes)
        second = target.new_zeros(n_axes * (n_axes + 1) // 2, *target.shape)
        for _ in range(self.iterations):
            first.add_(forward_differences(ahead, n_axes).sub_(slopes_ahead), alpha=dual_step)
            second.add_(symmetrised_gradient(slopes_ahead), alpha=dual_step)
            first *= (bound / _size(first)).clamp_(max=1)
            second *= (self.ratio * bound / _size(second)).clamp_(max=1)
            change = symmetrised_gradient_adjoint(second, n_axes).sub_(first)
            slopes = slopes.sub(change, alpha=primal_step)
            slopes_ahead = slopes.sub(change, alpha=primal_step)
            if not is_fixed:
                change = forward_differences_adjoint(first).add_(image).sub_(target)
                image = image.sub(change, alpha=primal_step / (1 + primal_step))
                ahead = image.sub(change, alpha=primal_step / (1 + primal_step))
        return image, slopes


def symmetrised_gradient(slopes: Tensor) -> Tensor:
    """(D, ..., *matrix) to the D (D + 1) / 2 distinct entries of Ew, by backward differences.

    Entries off the diagonal are multiplied by √2, so that their norm is the matrix's.
    """
    n_axes = len(slopes)
    entries = slopes.new_zeros(n_axes * (n_axes + 1) // 2, *slopes.shape[1:])
    for entry, component, axis, gain in _entries(n_axes):
        (earlier, later), (_, target) = (
            _pairs(slopes[component], axis),
            _pairs(entries[entry], axis),
        )
        target.add_(later, alpha=gain).sub_(earlier, alpha=gain)
    return entries


def symmetrised_gradient_adjoint(entries: Tensor, n_axes: int) -> Tensor:
    slopes = entries.new_zeros(n_axes, *entries.shape[1:])
    for entry, component, axis, gain in _entries(n_axes):
        (earlier, later), (_, source) = (
            _pairs(slopes[component], axis),
            _pairs(entries[entry], axis),
        )
        later.add_(source, alpha=gain)
        earlier.sub_(source, alpha=gain)
    return slopes


def _entries(n_axes: int) -> list[tuple[int, int, int, float]]:
    """(entry, component of w, axis of the difference, gain) of every term of Ew."""
    return [
        (entry, component, axis - n_axes, 1.0 if i == j else math.sqrt(0.5))
        for entry, (i, j) in enumerate(combinations_with_replacement(range(n_axes), 2))
        for component, axis in sorted({(i, j), (j, i)})
    ]


def _pairs(values: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Views without the last, and without the first, plane."""
    n_pairs = values.shape[axis] - 1
    return values.narrow(axis, 0, n_pairs), values.narrow(axis, 1, n_pairs)


def _as_parts(values: Tensor) -> Tensor:
    return torch.stack([values.real, values.imag]) if values.is_complex() else values[None]


def _size(values: Tensor) -> Tensor:
    """The length at each voxel of (components, parts, ...)."""
    return (values * values).sum((0, 1)).add(1e-30).sqrt()
