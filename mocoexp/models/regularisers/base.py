"""The one interface of all penalties."""

from __future__ import annotations

from torch import Tensor

from mocoexp.constraints import NonNegative, checked
from mocoexp.errors import InputError


class Regulariser:
    """A weighted penalty. A subclass writes `penalty`; proximal methods also call `prox`.

    Values are images (B, *matrix), complex and near 1 in bright tissue; fields (B, D, *grid), in
    voxels of that grid; or temporal factors (..., time points). The penalty acts along the last
    `n_axes` axes, and is a mean, so that a weight carries over between matrix sizes.
    """

    # For the memory check: the arrays of its input's size that `prox` holds at its peak, in 3D.
    prox_copies = 5

    @checked
    def __init__(self, weight: NonNegative) -> None:
        self.weight = float(weight)

    def __call__(self, values: Tensor, n_axes: int) -> Tensor:
        return self.weight * self.penalty(values, n_axes)

    def penalty(self, values: Tensor, n_axes: int) -> Tensor:
        """The unweighted penalty: a real scalar that autograd can differentiate."""
        raise NotImplementedError

    def prox(self, values: Tensor, n_axes: int, step: float) -> Tensor:
        """The x that minimises mean(|x - values|²) / 2 + step * self(x, n_axes)."""
        raise NotImplementedError

    @property
    def has_prox(self) -> bool:
        """An inherited `prox` does not count once a subclass has changed the penalty."""
        nearest = next(x for x in type(self).__mro__ if {"penalty", "prox"} & set(vars(x)))
        return nearest is not Regulariser and "prox" in vars(nearest)

    def require_prox(self) -> None:
        """For the constructor of a stage that takes proximal steps."""
        if not self.has_prox:
            raise InputError(
                f"This method needs a proximal step, which {type(self).__name__} does not have. "
                "Choose another regulariser, or give its class a `prox` beside its `penalty`."
            )
