"""The algebra of linear operators, and the solver of their normal equations."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Number
from typing import Any, overload

import numpy as np
import torch
from torch import Tensor, nn

from mocoexp.errors import InputError
from mocoexp.operators.solvers import LinearMap, Search, conjugate_gradient_step

Shape = tuple[int, ...]


class LinearOperator(nn.Module):
    """A linear map from (..., *input_shape) to (..., *output_shape). Leading axes are a batch.

    `A(x)` and `A @ x` apply it, and `A.H` is its adjoint. `A @ B`, `A + B` and `2 * A` are new
    operators. A subclass gives the shapes to this constructor, and writes `apply_forward` and
    `apply_adjoint`, whose arguments have been checked.
    """

    dtypes: tuple[torch.dtype, ...] = (
        torch.complex64,
        torch.float32,
        torch.complex128,
        torch.float64,
    )
    __array_ufunc__ = None  # so that a NumPy number times an operator comes to __rmul__

    def __init__(self, input_shape: Sequence[int], output_shape: Sequence[int]) -> None:
        super().__init__()
        self.input_shape, self.output_shape = tuple(input_shape), tuple(output_shape)

    def apply_forward(self, values: Tensor) -> Tensor:
        raise NotImplementedError

    def apply_adjoint(self, values: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, values: Tensor) -> Tensor:
        return self.apply_forward(self._checked(values, self.input_shape, ""))

    def adjoint(self, values: Tensor) -> Tensor:
        """The same as `self.H(values)`."""
        return self.apply_adjoint(self._checked(values, self.output_shape, ".H"))

    @property
    def H(self) -> LinearOperator:
        """The adjoint: the conjugate transpose."""
        return _Adjoint(self)

    def normal(self, weights: Tensor | None = None) -> LinearOperator:
        """AᴴWA, for real weights that broadcast over the output. It may beat `A.H @ W @ A`."""
        return self.H @ self if weights is None else self.H @ DiagonalOp(weights) @ self

    def keep(self, name: str, values: Any) -> Tensor:
        """Hold a tensor or an array so that `.to` moves it; as a parameter, if it is one."""
        if isinstance(values, nn.Parameter):
            self.register_parameter(name, values)
        else:
            self.register_buffer(name, values if torch.is_tensor(values) else torch.tensor(values))
        return getattr(self, name)

    @overload
    def __matmul__(self, other: Tensor) -> Tensor: ...
    @overload
    def __matmul__(self, other: LinearOperator) -> LinearOperator: ...
    def __matmul__(self, other: Tensor | LinearOperator) -> Tensor | LinearOperator:
        return _Product(self, other) if isinstance(other, LinearOperator) else self(other)

    def __add__(self, other: LinearOperator) -> LinearOperator:
        return _Sum(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __sub__(self, other: LinearOperator) -> LinearOperator:
        return self + -1 * other if isinstance(other, LinearOperator) else NotImplemented

    def __rmul__(self, factor: complex | Tensor) -> LinearOperator:
        is_scalar = isinstance(factor, Number) or (torch.is_tensor(factor) and factor.ndim == 0)
        return DiagonalOp(factor) @ self if is_scalar else NotImplemented

    __mul__ = __rmul__

    def extra_repr(self) -> str:
        return f"{_text(self.input_shape)} to {_text(self.output_shape)}"

    def _checked(self, values: Tensor, shape: Shape, suffix: str) -> Tensor:
        name = type(self).__name__.lstrip("_") + suffix
        if not isinstance(values, Tensor):
            kind = type(values).__name__
            raise InputError(f"{name} takes a tensor, not {kind}. Use torch.as_tensor.")
        if not _ends_with(tuple(values.shape), shape):
            raise InputError(f"{name} takes the shape {_text(shape)}, not {tuple(values.shape)}.")
        if values.dtype not in self.dtypes:
            raise InputError(
                f"{name} takes {' or '.join(map(str, self.dtypes))}, not {values.dtype}. "
                f"Convert with .to({self.dtypes[0]})."
            )
        for held in (*self.parameters(recurse=False), *self.buffers(recurse=False)):
            if held.ndim and held.device != values.device:
                raise InputError(
                    f"{name} is on {held.device} and its input is on {values.device}. "
                    "Move one of them with .to(device)."
                )
        return values


class DiagonalOp(LinearOperator):
    """Multiplies by a number, or by real or complex weights that broadcast over the input.

    It serves for density weights, masks and, as `DiagonalOp(0.01)`, Tikhonov's term.
    Differentiable in the weights too.
    """

    weights: Tensor

    def __init__(self, weights: complex | Tensor) -> None:
        super().__init__((), ())
        # By way of NumPy, a Python number keeps its double precision.
        self.keep("weights", weights if torch.is_tensor(weights) else np.asarray(weights))

    def apply_forward(self, values: Tensor) -> Tensor:
        return values * self._spread_over(values)

    def apply_adjoint(self, values: Tensor) -> Tensor:
        return values * self._spread_over(values).conj()

    def _spread_over(self, values: Tensor) -> Tensor:
        """In the input's precision."""
        weights = self.weights
        sizes = zip(reversed(weights.shape), reversed(values.shape), strict=False)
        if weights.ndim > values.ndim or any(own not in (1, given) for own, given in sizes):
            raise InputError(
                f"Weights of shape {tuple(weights.shape)} do not broadcast over the shape "
                f"{tuple(values.shape)}. Give them an axis of length 1 for the coils."
            )
        real = values.dtype.to_real()
        return weights.to(real.to_complex() if weights.is_complex() else real)


class _Adjoint(LinearOperator):
    def __init__(self, operator: LinearOperator) -> None:
        super().__init__(operator.output_shape, operator.input_shape)
        self.operator = operator

    def forward(self, values: Tensor) -> Tensor:
        return self.operator.adjoint(values)

    def adjoint(self, values: Tensor) -> Tensor:
        return self.operator(values)

    @property
    def H(self) -> LinearOperator:
        return self.operator


class _Product(LinearOperator):
    """Where one factor has more axes than the other takes, they are the other's batch."""

    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        given, taken = inner.output_shape, outer.input_shape
        between = max(given, taken, key=len)
        if not (_ends_with(between, given) and _ends_with(between, taken)):
            raise InputError(
                f"In A @ B, A takes the shape {_text(taken)}, but B gives {_text(given)}."
            )
        super().__init__(
            between[: len(between) - len(given)] + inner.input_shape,
            between[: len(between) - len(taken)] + outer.output_shape,
        )
        self.outer, self.inner = outer, inner

    def apply_forward(self, values: Tensor) -> Tensor:
        return self.outer(self.inner(values))

    def apply_adjoint(self, values: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(values))

    def normal(self, weights: Tensor | None = None) -> LinearOperator:
        return self.inner.H @ self.outer.normal(weights) @ self.inner


class _Sum(LinearOperator):
    def __init__(self, first: LinearOperator, second: LinearOperator) -> None:
        fewer, more = sorted((first, second), key=lambda operator: len(operator.input_shape))
        batch = more.input_shape[: len(more.input_shape) - len(fewer.input_shape)]
        shapes = more.input_shape, more.output_shape
        if shapes != (batch + fewer.input_shape, batch + fewer.output_shape):
            raise InputError(
                f"In A + B, A maps {first.extra_repr()}, but B maps {second.extra_repr()}."
            )
        super().__init__(*shapes)
        self.first, self.second = first, second

    def apply_forward(self, values: Tensor) -> Tensor:
        return self.first(values) + self.second(values)

    def apply_adjoint(self, values: Tensor) -> Tensor:
        return self.first.adjoint(values) + self.second.adjoint(values)


def conjugate_gradient(
    operator: LinearMap,
    right_side: Tensor,
    start: Tensor | None = None,
    iterations: int = 20,
    tolerance: float = 0.0,
) -> Tensor:
    """The x with operator(x) = right_side, as one problem of any shape.

    operator: Hermitian and positive semi-definite, such as `A.normal()`; or such a function.
    start: the first estimate; by default zeros.
    tolerance: stop early once the residual's norm is this share of the right side's.
    The answer is differentiable, through the iterations, in all that the arguments hold.
    """
    if isinstance(operator, LinearOperator) and operator.input_shape != operator.output_shape:
        raise InputError(
            f"This operator maps {operator.extra_repr()}, so it is not Hermitian. "
            "For least squares, call conjugate_gradient(A.normal(), A.H @ y)."
        )
    residual = right_side if start is None else right_side - operator(start)
    start = torch.zeros_like(right_side) if start is None else start
    search = Search(start[None], residual[None], residual[None])
    for _ in range(iterations):
        if tolerance and search.residual.norm() <= tolerance * right_side.norm():
            break
        search = conjugate_gradient_step(lambda x: operator(x[0])[None], search, right_side[None])
    return search.solution[0]


def _ends_with(shape: Shape, end: Shape) -> bool:
    return len(shape) >= len(end) and shape[len(shape) - len(end) :] == end


def _text(shape: Shape) -> str:
    return f"({', '.join(['...', *map(str, shape)])})"
