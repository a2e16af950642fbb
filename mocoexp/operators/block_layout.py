"""Windowed, half-overlapping blocks that cover a matrix."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from mocoexp.errors import InputError


class BlockLayout:
    """Blocks of one width that cover a matrix, placed as in Extreme MRI.

    Along an axis, `count` blocks of `block` voxels start `stride` apart from voxel 0; the last may
    overhang. Each is multiplied by a separable square-root Hann window. An odd width is rounded
    up, since odd windows do not overlap to a constant.

    taper_edges: keep the window's slope at the image's edge too, where no neighbour makes up for
        it. The first plane of each axis is then always zero.
    """

    def __init__(self, matrix: Sequence[int], width: int, taper_edges: bool = False) -> None:
        if isinstance(width, bool) or not isinstance(width, int) or width < 2:
            raise InputError(f"A block's width must be a whole number, 2 or more, not {width!r}.")
        self.matrix = tuple(matrix)
        self.width = width
        self.taper_edges = taper_edges
        self.block = tuple(min(width + width % 2, n) for n in self.matrix)
        self.stride = tuple((b + 1) // 2 for b in self.block)
        self.count = tuple(
            -(-(n - b) // s) + 1
            for n, b, s in zip(self.matrix, self.block, self.stride, strict=True)
        )

    def axis_windows(self, device: torch.device | None = None) -> list[Tensor]:
        """For each axis, (count, block): the window of each block, zero on the overhang."""
        return [
            _axis_window(*sizes, self.taper_edges, device or torch.device("cpu"))
            for sizes in zip(self.matrix, self.count, self.block, strict=True)
        ]

    def window(self, device: torch.device | None = None, chosen: Sequence[slice] = ()) -> Tensor:
        """(*count, *block): the product of the axes' windows, for all blocks or the chosen ones."""
        n_axes = len(self.matrix)
        window = torch.ones((), device=device)
        for axis, along in enumerate(self.axis_windows(device)):
            along = along[chosen[axis]] if chosen else along
            shape = [1] * 2 * n_axes
            shape[axis], shape[n_axes + axis] = along.shape
            window = window * along.reshape(shape)
        return window


@lru_cache(maxsize=256)
def _axis_window(n: int, count: int, block: int, taper_edges: bool, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        index = torch.arange(block)
        period = max(block - block % 2, 1)
        window = torch.sin(math.pi * index.double() / period).clamp(min=0).float().repeat(count, 1)
        window[:, period:] = 0
        if not taper_edges:
            window[0, : (block + 1) // 2] = 1
            window[-1, block // 2 :] = 1
        window[-1, n - (count - 1) * ((block + 1) // 2) :] = 0
        return window.to(device)
