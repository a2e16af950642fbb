"""A Wiener filter that learns its gains from two independent measurements of one image."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from mocoexp.operators.differences import smooth
from mocoexp.operators.grids import crop_or_pad

# In cells of k-space, for each number of axes; a gain then rests on about a thousand cells.
SMOOTHING = {2: 5.0, 3: 1.5}


def filter_halves(halves: Iterable[Tensor], matrix: Sequence[int]) -> Tensor:
    """The sum of two real (*grid) images, less what they do not agree on.

    Around each point of k-space, their cross-spectrum is the power of what they share, and the gain
    is that over the power of their sum. All beyond the k-space that `matrix` holds is removed.
    """
    first, second = halves
    length, n_axes = SMOOTHING[len(matrix)], len(matrix)

    def local_power(spectrum: Tensor) -> Tensor:
        power = crop_or_pad(torch.fft.fftshift(spectrum.abs().square_()), matrix)
        return smooth(smooth(power, n_axes, length), n_axes, length)

    # What they share is the power of their sum less that of their difference.
    gain = local_power(torch.fft.fftn(first - second))
    total = torch.fft.fftn(first + second)
    gain.div_(local_power(total).clamp_(min=1e-30)).neg_().add_(1).clamp_(min=0)
    return torch.fft.ifftn(total.mul_(torch.fft.ifftshift(crop_or_pad(gain, first.shape)))).real
