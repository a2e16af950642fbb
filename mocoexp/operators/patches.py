"""Block-wise learning: a convolutional network on a volume, with one patch in memory at a time."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

Region = tuple[slice, ...]

MOST_WHOLE_VOXELS = 2**19
PATCH_SIDE = {2: 512, 3: 64}


class Patch(NamedTuple):
    """Regions of (B, C, *matrix): `kept` and its padded `seen`, and where `kept` lies in `seen`."""

    kept: Region
    seen: Region
    inner: Region


def automatic_grid(matrix: Sequence[int]) -> tuple[int, ...] | None:
    """Patches along each axis; None for an image that plain back-propagation easily holds."""
    if torch.Size(matrix).numel() <= MOST_WHOLE_VOXELS:
        return None
    return tuple(-(-n // PATCH_SIDE[len(matrix)]) for n in matrix)


def patches(matrix: Sequence[int], grid: Sequence[int], halo: int) -> Iterator[Patch]:
    """Nearly equal patches that tile `matrix`, each seen with `halo` voxels of its neighbours."""
    axes = []
    for n, count in zip(matrix, grid, strict=True):
        edges = sorted({n * index // count for index in range(count + 1)})
        spans = []
        for start, stop in itertools.pairwise(edges):
            first = max(0, start - halo)
            seen = slice(first, min(n, stop + halo))
            spans.append((slice(start, stop), seen, slice(start - first, stop - first)))
        axes.append(spans)
    for parts in itertools.product(*axes):
        yield Patch(*((slice(None), slice(None), *part) for part in zip(*parts, strict=True)))


def in_patches(network: nn.Module, values: Tensor, grid: Sequence[int], halo: int) -> Tensor:
    """network(values) for (B, C, *matrix) values, with the same result and the same gradients.

    Only `values` is kept for the backward pass, which computes each patch again. The network must
    keep the matrix, pad with zeros, and look no further than `halo` voxels. Its padding then
    spoils only the halo, which is dropped, and at the volume's edge it pads as for the whole.
    """
    trained = [parameter for parameter in network.parameters() if parameter.requires_grad]
    return _InPatches.apply(network, list(patches(values.shape[2:], grid, halo)), values, *trained)


class _InPatches(torch.autograd.Function):
    """torch's `checkpoint` around slices would make a gradient of full size for every patch."""

    @staticmethod
    def forward(
        context: Any, network: nn.Module, parts: list[Patch], values: Tensor, *trained: Tensor
    ) -> Tensor:
        context.network, context.parts, context.trained = network, parts, trained
        context.save_for_backward(values)
        for index, patch in enumerate(parts):
            piece = network(values[patch.seen])
            if index == 0:
                shape = (len(values), *values.shape[2:], piece.shape[1])
                whole = piece.new_empty(shape).movedim(-1, 1)
            whole[patch.kept] = piece[patch.inner]
        return whole.detach()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (values,) = context.saved_tensors
        of_values = torch.zeros_like(values) if context.needs_input_grad[2] else None
        of_trained = [torch.zeros_like(parameter) for parameter in context.trained]
        for patch in context.parts:
            seen = values[patch.seen].detach().requires_grad_(of_values is not None)
            sources, totals = [*context.trained], [*of_trained]
            if of_values is not None:
                sources.append(seen)
                totals.append(of_values[patch.seen])
            with torch.enable_grad():
                piece = context.network(seen)[patch.inner]
            found = torch.autograd.grad(piece, sources, gradient[patch.kept])
            for total, part in zip(totals, found, strict=True):
                total += part
        return None, None, of_values, *of_trained
