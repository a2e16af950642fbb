"""The SENSE operator: coil maps, then a non-uniform Fourier transform."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from mocoexp.operators.coil_maps import CoilMaps
from mocoexp.operators.encoders.base import ScaledMaps, require_finite
from mocoexp.operators.encoders.libraries import FinufftEncoder

LinearMap = Callable[[Tensor], Tensor]


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor, apply: LinearMap, adjoint: LinearMap) -> Tensor:
        context.maps = adjoint, apply
        return apply(values.detach())

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _apply_linear(gradient, *context.maps), None, None


def _apply_linear(values: Tensor, apply: LinearMap, adjoint: LinearMap) -> Tensor:
    values = values.to(torch.complex64).resolve_conj().resolve_neg().contiguous()
    if values.requires_grad and torch.is_grad_enabled():
        return _Linear.apply(values, apply, adjoint)
    return apply(values.detach())


class SensePlan:
    def __init__(self, maps: CoilMaps, matrix: Sequence[int], backend: str = "auto", device: torch.device | str | None = None) -> None:
        self.maps, self.matrix = maps, tuple(matrix)
        self.encoder = FinufftEncoder(ScaledMaps(maps, self.matrix, math.prod(matrix) ** -0.5))

    def __call__(self, trajectory: Tensor) -> Sense:
        return Sense(self, trajectory)


class Sense:
    def __init__(self, plan: SensePlan, trajectory: Tensor) -> None:
        require_finite(trajectory)
        self.plan, self.points = plan, trajectory.float()

    def forward(self, images: Tensor) -> Tensor:
        return _apply_linear(images, self._forward, self._adjoint)

    def adjoint(self, kspace: Tensor) -> Tensor:
        return _apply_linear(kspace, self._adjoint, self._forward)

    def normal(self, weights: Tensor) -> LinearMap:
        return lambda images: self.adjoint(weights[:, None] * self.forward(images))

    def _forward(self, images: Tensor) -> Tensor:
        return self.plan.encoder.forward(images, self.points)

    def _adjoint(self, kspace: Tensor) -> Tensor:
        return self.plan.encoder.adjoint(kspace, self.points)
