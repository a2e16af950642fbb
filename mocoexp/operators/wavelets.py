"""An orthogonal wavelet transform for any matrix."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import pywt
import torch
from torch import Tensor

from mocoexp.errors import InputError
from mocoexp.operators.grids import apply_along


class Wavelets:
    """The periodic transform along the last axes, which have the sizes `matrix`.

    Coefficients have the shape of the images, with the coarsest band in the corner `coarse`.
    An axis is halved only while it is longer than the filter; an odd last value joins the
    coarse band as it is.
    """

    def __init__(self, matrix: Sequence[int], name: str = "db4", levels: int = 4) -> None:
        if name not in pywt.wavelist(kind="discrete") or not pywt.Wavelet(name).orthogonal:
            raise InputError(f"{name!r} is no orthogonal wavelet. Try haar, db2, db4 or sym4.")
        self.name, self.n_axes = name, len(matrix)
        shortest = max(4, pywt.Wavelet(name).dec_len)
        self._levels: list[tuple[tuple[Any, ...], list[int]]] = []
        sizes = list(matrix)
        for _ in range(levels):
            axes = [axis for axis in range(-len(sizes), 0) if sizes[axis] >= shortest]
            self._levels.append(((..., *map(slice, sizes)), axes))
            for axis in axes:
                sizes[axis] -= sizes[axis] // 2
        self.coarse: tuple[Any, ...] = (..., *map(slice, sizes))

    def forward(self, images: Tensor) -> Tensor:
        return self._transform(images, inverse=False)

    def adjoint(self, coefficients: Tensor) -> Tensor:
        """Also the inverse."""
        return self._transform(coefficients, inverse=True)

    def _transform(self, values: Tensor, inverse: bool) -> Tensor:
        if values.is_complex():
            parts = self._transform(torch.stack([values.real, values.imag]), inverse)
            return torch.complex(parts[0], parts[1])
        values = values.clone()
        for corner, axes in self._levels[:: -1 if inverse else 1]:
            band = values[corner]
            for axis in axes:
                weights = _analysis(self.name, band.shape[axis]).to(values.device, values.dtype)
                band = apply_along(weights.T if inverse else weights, band, axis)
            if axes:
                values[corner] = band
        return values


@lru_cache(maxsize=64)
def _analysis(name: str, n: int) -> Tensor:
    """(n, n), orthogonal: the low-pass rows, then the high-pass rows."""
    wavelet, half = pywt.Wavelet(name), n // 2
    weights = torch.zeros(n, n, dtype=torch.float64)
    rows = torch.arange(half)
    for tap, (low, high) in enumerate(zip(wavelet.rec_lo, wavelet.rec_hi, strict=True)):
        columns = (2 * rows + tap - wavelet.dec_len // 2 + 1) % (2 * half)
        weights[rows, columns] += low
        weights[n - half + rows, columns] += high
    if n % 2:
        weights[half, n - 1] = 1
    return weights
