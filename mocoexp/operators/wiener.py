"""A Wiener filter that learns its gains from two independent measurements of one image."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

N_SHELLS = 10


def filter_halves(halves: Tensor, matrix: Sequence[int]) -> Tensor:
    """The sum of real (2, *grid) images, less what they do not agree on.

    In each shell of k-space, their cross-spectrum is the power of what they share, and the gain is
    that over the power of their sum. All beyond the ellipsoid that `matrix` holds is removed.
    """
    grid, axes = halves.shape[1:], tuple(range(1 - halves.ndim, 0))
    first, second = torch.fft.rfftn(halves, dim=axes)
    squared = torch.zeros((), device=halves.device)
    for n, n_held, n_kept in zip(grid, matrix, first.shape, strict=True):
        cycles = torch.fft.fftfreq(n, 1 / n, device=halves.device)[:n_kept]
        squared = squared[..., None] + (2 * cycles / n_held) ** 2
    shells = (N_SHELLS * squared.sqrt()).long().clamp(max=N_SHELLS)
    total, sums = first + second, []
    for product in (4 * first * second.conj(), total * total.conj()):
        empty = halves.new_zeros(N_SHELLS + 1)
        sums.append(empty.index_add_(0, shells.flatten(), product.real.flatten()))
    gains = (sums[0] / sums[1].clamp(min=1e-30)).clamp(0, 1)
    gains[N_SHELLS:] = 0
    return torch.fft.irfftn(total * gains[shells], grid, dim=axes)
