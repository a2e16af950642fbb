"""Coil sensitivities that serve every resolution of one field of view."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mocoexp.errors import InputError
from mocoexp.operators.grids import resize_linear
from mocoexp.operators.sense.series import FourierSeries

PERIOD = 1.25  # of the maps' Fourier series, in fields of view: the usual oversampling of a NUFFT
_HOST = torch.device("cpu")


@dataclass(frozen=True, eq=False)
class CoilMaps:
    """Maps whose root sum of squares is 1, or 0 where supplied maps are masked.

    values: complex64, either the coefficients (C, *terms) of a Fourier series of period PERIOD,
    or supplied maps (C, *any matrix), which are interpolated linearly.
    They stay on the host, where fits can look at them; maps are computed on `device`.
    unmixing: (C, C), set by `mixed`. It is then unmixing @ maps whose root sum of squares is 1.
    is_normalised: False takes supplied maps as they are.
    """

    values: Tensor
    is_series: bool = True
    device: torch.device = _HOST
    unmixing: Tensor | None = None
    is_normalised: bool = True

    @classmethod
    def uniform(cls, n_axes: int) -> CoilMaps:
        """One coil that sees everything alike."""
        return cls(torch.ones((1,) * (n_axes + 1), dtype=torch.complex64))

    @classmethod
    def from_dense(cls, maps: Tensor | np.ndarray) -> CoilMaps:
        """Supplied maps (C, *matrix), of any scale."""
        values = maps if isinstance(maps, Tensor) else torch.from_numpy(np.array(maps))
        if values.ndim not in (3, 4) or values.numel() == 0:
            raise InputError(
                f"The coil maps have shape {tuple(values.shape)}. "
                "Give them as (coils, *matrix), with a 2D or 3D matrix."
            )
        peak = max(float(coil.abs().max().nan_to_num(np.inf, np.inf)) for coil in values)
        if not 0 < peak < np.inf:
            raise InputError(
                "The coil maps are all zero or hold NaN or infinity. "
                "Mend them, or leave them out to have them estimated."
            )
        return cls((values / peak).to(_HOST, torch.complex64), False, values.device)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> CoilMaps:
        is_series = "coefficients" in arrays
        values = np.array(arrays["coefficients" if is_series else "dense"], np.complex64)
        unmixing = torch.tensor(arrays["unmixing"]) if "unmixing" in arrays else None
        return cls(torch.from_numpy(values), is_series, unmixing=unmixing)

    def to_arrays(self) -> dict[str, np.ndarray]:
        parts = {"coefficients" if self.is_series else "dense": self.values}
        parts |= {} if self.unmixing is None else {"unmixing": self.unmixing}
        return {name: part.numpy(force=True) for name, part in parts.items()}

    def mixed(self, mixing: Tensor) -> CoilMaps:
        """The maps of coils combined by an invertible (C, C) matrix, not normalised again."""
        mixing = mixing.to(_HOST, torch.complex64)
        unmixing = torch.linalg.inv(mixing.to(torch.complex128)).to(torch.complex64)
        unmixing = unmixing if self.unmixing is None else self.unmixing @ unmixing
        return replace(self, values=torch.tensordot(mixing, self.values, 1), unmixing=unmixing)

    def unmixed(self, values: Tensor) -> Tensor:
        """(C, ...) values with `mixed` undone."""
        if self.unmixing is None:
            return values
        return torch.tensordot(self.unmixing.to(values.device), values, 1)

    def to(self, device: torch.device | str) -> CoilMaps:
        return replace(self, device=torch.device(device))

    @property
    def n_coils(self) -> int:
        return len(self.values)

    @property
    def n_axes(self) -> int:
        return self.values.ndim - 1

    def dense(self, matrix: Sequence[int]) -> Tensor:
        """(C, *matrix) complex64."""
        return self.unnormalised(matrix) * self.normaliser(matrix)

    def unnormalised(self, matrix: Sequence[int], coils: slice = slice(None)) -> Tensor:
        """Some coils' maps (n, *matrix) before their product with `normaliser`."""
        values = self.values[coils].to(self.device)
        if not self.is_series:
            return resize_linear(values, matrix)
        series = FourierSeries(self.values.shape[1:], matrix, [PERIOD] * self.n_axes)
        return series.forward(values)

    def normaliser(self, matrix: Sequence[int]) -> Tensor:
        """(*matrix) real: one over the root sum of squares."""
        if not self.is_normalised:
            return torch.ones(*matrix, device=self.device)
        plain = replace(self, values=self.unmixed(self.values))
        coils = (slice(coil, coil + 1) for coil in range(self.n_coils))
        return inverse_length(plain.unnormalised(matrix, coil)[0] for coil in coils)


def inverse_length(coil_images: Iterable[Tensor]) -> Tensor:
    """One over the root sum of squares, or 0 where that is 0, holding one image at a time."""
    power = None
    for values in coil_images:
        power = torch.zeros_like(values.real) if power is None else power
        power.addcmul_(values.real, values.real).addcmul_(values.imag, values.imag)
    assert power is not None
    return power.rsqrt_().nan_to_num_(posinf=0.0)
