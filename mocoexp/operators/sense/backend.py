"""What the implementations of the SENSE operator share."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from mocoexp.errors import InputError
from mocoexp.operators.sense.coil_maps import CoilMaps

DENSE_MAPS_BYTES = 2**29  # larger maps are recomputed, one coil at a time, at each use
NOT_FINITE = "The trajectory holds NaN or infinite coordinates. Remove those samples or mend them."


class Backend(Protocol):
    """Images (B, *matrix) to k-space (B, C, M) and back: contiguous complex64, no gradients."""

    def locate(self, trajectory: Tensor) -> Any:
        """What `forward` and `adjoint` need to know of a trajectory (B or 1, M, D)."""

    def forward(self, images: Tensor, points: Any) -> Tensor: ...

    def adjoint(self, kspace: Tensor, points: Any) -> Tensor: ...


class FactoredMaps(NamedTuple):
    """Maps as one image (*matrix) times a series a coil, whose period is the oversampled grid's.

    coefficients: (C, *terms). common: it includes the deapodisation.
    """

    coefficients: Tensor
    common: Tensor


class ScaledMaps:
    """The maps times a real image, as (coils, values (n, *matrix)) groups of bounded size."""

    def __init__(self, maps: CoilMaps, matrix: tuple[int, ...], scale: Tensor | float) -> None:
        self.n_coils, self.matrix, self.device = maps.n_coils, matrix, maps.device
        self._maps = maps
        self._scale = maps.normaliser(matrix).mul_(scale)
        fits = maps_are_kept(maps.n_coils, self._scale.numel())
        self._all = self._compute(slice(None)) if fits else None

    def __iter__(self) -> Iterator[tuple[slice, Tensor]]:
        if self._all is not None:
            yield slice(0, self.n_coils), self._all
            return
        for coil in range(self.n_coils):
            yield slice(coil, coil + 1), self._compute(slice(coil, coil + 1))

    def each_coil(self) -> Iterator[Tensor]:
        for _, group in self:
            yield from group

    def _compute(self, coils: slice) -> Tensor:
        values = self._maps.unnormalised(self.matrix, coils)
        if not self._maps.is_series:  # these may be the stored maps themselves
            values = values.clone(memory_format=torch.contiguous_format)
        torch.view_as_real(values).mul_(self._scale[..., None])
        return values


def maps_are_kept(n_coils: int, n_voxels: int) -> bool:
    return 8 * n_coils * n_voxels <= DENSE_MAPS_BYTES


def require_finite(trajectory: Tensor) -> None:
    """Refuse NaN and infinity on the CPU; to look at a GPU's tensor would stall every step."""
    if trajectory.device.type == "cpu" and not torch.isfinite(trajectory).all():
        raise InputError(NOT_FINITE)
