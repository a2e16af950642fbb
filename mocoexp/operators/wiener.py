"""A Wiener filter that learns its gains from two independent measurements of one image."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from mocoexp.operators.differences import smooth
from mocoexp.operators.grids import crop_or_pad

# In cells of k-space, for each number of axes; a gain then rests on about a thousand cells.
SMOOTHING = {2: 5.0, 3: 1.5}


def filter_halves(halves: Tensor, matrix: Sequence[int]) -> Tensor:
    """The sum of real (2, *grid) images, less what they do not agree on.

    Around each point of k-space, their cross-spectrum is the power of what they share, and the gain
    is that over the power of their sum. All beyond the k-space that `matrix` holds is removed.
    """
    grid, n_axes = halves.shape[1:], len(matrix)
    axes, length = tuple(range(-n_axes, 0)), SMOOTHING[n_axes]
    first, second = crop_or_pad(torch.fft.fftshift(torch.fft.fftn(halves, dim=axes), axes), matrix)
    total = first + second
    shared, power = (
        smooth(smooth(product.real, n_axes, length), n_axes, length)
        for product in (4 * first * second.conj(), total * total.conj())
    )
    kept = total * (shared / power.clamp(min=1e-30)).clamp(0, 1)
    return torch.fft.ifftn(torch.fft.ifftshift(crop_or_pad(kept, grid))).real
