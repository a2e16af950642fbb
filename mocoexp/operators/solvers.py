"""Iterative solvers on batches of images; item b of a batch is its own problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

LinearMap = Callable[[Tensor], Tensor]


class Search(NamedTuple):
    """Where conjugate gradients stand; each is (B, ...)."""

    solution: Tensor
    residual: Tensor
    direction: Tensor


def conjugate_gradient(
    normal: LinearMap, right_side: Tensor, start: Tensor | None = None, iterations: int = 10
) -> Tensor:
    """Solve normal(x) = right_side, (B, ...), for a Hermitian positive semi-definite map.

    It is differentiable through its iterations, in the arguments and in whatever `normal` holds.
    """
    residual = right_side if start is None else right_side - normal(start)
    search = Search(torch.zeros_like(right_side) if start is None else start, residual, residual)
    for _ in range(iterations):
        search = conjugate_gradient_step(normal, search, right_side)
    return search.solution


def conjugate_gradient_step(normal: LinearMap, search: Search, right_side: Tensor) -> Search:
    """One iteration. An item that has converged to rounding error stays where it is."""
    solution, residual, direction = search
    mapped = normal(direction)
    size, curvature = inner(residual, residual), inner(direction, mapped)
    rounding = (4 * torch.finfo(size.dtype).eps) ** 2 * inner(right_side, right_side).detach()
    is_active = (size > rounding) & (curvature > 0)
    length = _ratio(size, curvature, is_active)
    residual = residual - length * mapped
    beta = _ratio(inner(residual, residual), size, is_active)
    return Search(solution + length * direction, residual, residual + beta * direction)


@torch.no_grad()
def largest_eigenvalue(normal: LinearMap, start: Tensor, iterations: int = 6) -> Tensor:
    """(B,): by the Lanczos method, from a random (B, ...) start. It errs low."""
    vector, previous = start / inner(start, start).sqrt(), torch.zeros_like(start)
    coupling = torch.zeros_like(inner(start, start))
    tridiagonal = coupling.new_zeros(len(start), iterations + 1, iterations + 1)
    for step in range(iterations):
        mapped = normal(vector)
        diagonal = inner(vector, mapped)
        mapped = mapped - diagonal * vector - coupling * previous
        coupling = inner(mapped, mapped).sqrt()
        is_new = coupling > 1e-5 * diagonal
        previous, vector = vector, mapped * _ratio(torch.ones_like(coupling), coupling, is_new)
        tridiagonal[:, step, step] = diagonal.flatten()
        tridiagonal[:, step + 1, step] = (coupling * is_new).flatten()
    return torch.linalg.eigvalsh(tridiagonal[:, :-1, :-1])[:, -1]


def _identity(values: Tensor) -> Tensor:
    return values


class Term(NamedTuple):
    """A convex penalty h(Kx).

    prox: (z, step) to the minimiser of ‖u - z‖² / 2 + step h(u).
    forward, adjoint: K and Kᴴ. norm_squared: a bound on ‖K‖².
    """

    prox: Callable[[Tensor, float], Tensor]
    forward: LinearMap = _identity
    adjoint: LinearMap = _identity
    norm_squared: float = 1.0


def prox_of_sum(
    values: Tensor, terms: Sequence[Term], duals: Sequence[Tensor], step: float, sweeps: int
) -> Tensor:
    """The minimiser of ‖x - values‖² / 2 + step Σ h(Kx), by ascent on one dual at a time.

    duals: one for each term, shaped as Kx and updated in place. Kept from call to call, they
        make a few sweeps enough. For one term without a K, one sweep is exact.
    """
    for term, dual in zip(terms, duals, strict=True):
        values = values - term.adjoint(dual)
    for _ in range(sweeps):
        for term, dual in zip(terms, duals, strict=True):
            mapped = term.forward(values)
            shrunk = term.prox(mapped.add(dual, alpha=term.norm_squared), step * term.norm_squared)
            change = (mapped - shrunk).mul_(1 / term.norm_squared)
            dual += change
            values = values - term.adjoint(change)
    return values


def soft_threshold(values: Tensor, threshold: float) -> Tensor:
    """Shrink real or complex values towards zero by `threshold`."""
    squares = (
        values.real.square().addcmul_(values.imag, values.imag)
        if values.is_complex()
        else values**2
    )
    gain = squares.clamp_(min=1e-30).rsqrt_().mul_(-threshold).add_(1).clamp_(min=0)
    return values * gain


def inner(first: Tensor, second: Tensor) -> Tensor:
    """(B, 1, ...): the real part of each item's inner product."""
    if first.is_complex():
        products = torch.view_as_real(first.resolve_conj()) * torch.view_as_real(
            second.resolve_conj()
        )
    else:
        products = first * second
    return products.reshape(len(first), -1).sum(1).reshape(-1, *[1] * (first.ndim - 1))


def _ratio(numerator: Tensor, denominator: Tensor, is_defined: Tensor) -> Tensor:
    """Zero where it is not defined, with a finite gradient there too."""
    return torch.where(is_defined, numerator / torch.where(is_defined, denominator, 1), 0)
