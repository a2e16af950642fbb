"""The oversampled grid of a NUFFT, and the four-tap interpolation on it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

N_TAPS = 4
N_TABLE_STEPS = 128
RADICES = (4, 2, 3, 5)


def fast_size(least: float) -> int:
    """The first size from `least` up whose only factors are the FFT's radices."""
    size = math.ceil(least)
    while True:
        rest = size
        for radix in RADICES:
            while rest % radix == 0:
                rest //= radix
        if rest == 1:
            return size
        size += 1


@dataclass(frozen=True)
class OversampledGrid:
    """A spectrum of `shape` for images of `matrix`; index j of an axis is j N / G cycles."""

    matrix: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def around(cls, matrix: Sequence[int], factor: float = 1.25) -> OversampledGrid:
        return cls(tuple(matrix), tuple(fast_size(max(factor * n, N_TAPS)) for n in matrix))

    @property
    def ratios(self) -> tuple[float, ...]:
        return tuple(size / n for n, size in zip(self.matrix, self.shape, strict=True))

    def tables(self) -> Tensor:
        """(D, N_TABLE_STEPS + 1, N_TAPS): weights of the points floor(u) - 1 ... floor(u) + 2.

        Row r is for a sample at u with u - floor(u) = r / N_TABLE_STEPS.
        """
        return torch.from_numpy(np.stack([_table(ratio) for ratio in self.ratios])).float()

    def deapodisation(self, device: torch.device | None = None) -> Tensor:
        """(*matrix): undoes the interpolation's shading, and scales by 1 / sqrt(voxels)."""
        product = torch.ones((), device=device)
        for n, size in zip(self.matrix, self.shape, strict=True):
            along = _best_scale(_table(size / n), _phases((np.arange(n) - n // 2) / size))
            along = along / math.sqrt(n)
            product = product[..., None] * torch.tensor(along, dtype=torch.float32, device=device)
        return product


def _phases(cycles_per_step: np.ndarray) -> np.ndarray:
    """(table rows, positions, taps): a voxel's wave at each tap, relative to that at the sample."""
    distance = np.arange(N_TAPS) - 1 - np.linspace(0, 1, N_TABLE_STEPS + 1)[:, None]
    return np.exp(-2j * np.pi * distance[:, None] * cycles_per_step[:, None])


def _best_scale(table: np.ndarray, phases: np.ndarray) -> np.ndarray:
    response = (phases @ table[..., None])[..., 0]
    return response.real.sum(0) / (np.abs(response) ** 2).sum(0)


@lru_cache(maxsize=64)
def _table(ratio: float) -> np.ndarray:
    """Start from Kaiser-Bessel, then refit taps and deapodisation in turn by least squares."""
    ratio = min(ratio, 2.0)
    cycles_per_step = (np.arange(24) + 0.5) / 24 * 0.5 / ratio
    phases = _phases(cycles_per_step)
    beta = np.pi * np.sqrt((N_TAPS / ratio * (ratio - 0.5)) ** 2 - 0.8)
    root = np.sqrt(beta**2 - (np.pi * N_TAPS * cycles_per_step) ** 2)
    scale = root / np.sinh(root)
    # Tissue lies nearer the centre than the edge, so errors there count for more.
    emphasis = np.sqrt(1 - 0.6 * (2 * ratio * cycles_per_step) ** 2)[:, None]
    for _ in range(30):
        scaled = emphasis * phases * (scale / scale[0])[:, None]
        gram = (scaled[0].conj().T @ scaled[0]).real
        table = np.linalg.solve(gram, (emphasis * scaled.real).sum(1).T).T
        scale = _best_scale(table, phases)
    return table
