"""A real series over space and time, held as multi-scale low-rank factors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Annotated

import torch
from torch import Tensor, nn

from mocoexp.constraints import Range
from mocoexp.models.regularisers.base import Regulariser
from mocoexp.operators.blocks import BlockLayout, synthesise
from mocoexp.operators.differences import smooth

BlockWidths = Sequence[Annotated[int, Range(2)]]


class Factors(nn.Module):
    """series(step) = Σ spatial × temporal[step], over whole-grid modes and windowed blocks.

    rank: modes that span the grid; all channels of a mode share its time course.
    widths: one scale of rank-1 blocks for each.
    shared: the channels of a block share a time course too.
    Temporal factors have time as their first axis.
    """

    def __init__(
        self,
        grid: Sequence[int],
        n_channels: int,
        n_steps: int,
        rank: int,
        widths: Sequence[int],
        shared: bool = True,
    ) -> None:
        super().__init__()
        self.layouts = [BlockLayout(grid, width) for width in widths]
        self.modes = nn.Parameter(torch.zeros(rank, n_channels, *grid))
        self.courses = nn.Parameter(torch.zeros(n_steps, rank))
        self.block_modes = nn.ParameterList(
            torch.zeros(n_channels, 1, *layout.count, *layout.block) for layout in self.layouts
        )
        self.block_courses = nn.ParameterList(
            torch.zeros(n_steps, 1 if shared else n_channels, 1, *layout.count)
            for layout in self.layouts
        )

    def spatial(self) -> list[nn.Parameter]:
        return [factor for factor in (self.modes, *self.block_modes) if factor.numel()]

    def temporal(self) -> list[nn.Parameter]:
        return [factor for factor in (self.courses, *self.block_courses) if factor.numel()]

    def forward(self, steps: Tensor, gain: float = 1.0) -> Tensor:
        """(B,) step numbers to (B, channels, *grid); (B, n) gives the mean of each n steps."""
        parts = self._scales(steps, gain)
        if len(self.modes) or not parts:
            parts.append(self._mix(gain * rows_at(self.courses, steps)))
        return sum(parts[1:], start=parts[0])

    def typical(self, step: Tensor) -> Tensor:
        """A few items, (any, channels, *grid), that stand for the whole series in a penalty.

        Those of the whole-grid modes have the same second moments as all steps together, so that
        their penalty carries no sampling noise. The blocks at `step`, (1,), are one more item.
        """
        rank = len(self.modes)
        moments = self.courses.T @ self.courses / len(self.courses)
        floor = 1e-6 + 1e-4 * moments.detach().trace()
        root = torch.linalg.cholesky_ex(moments + floor * torch.eye(rank, device=moments.device)).L
        items = self._mix(root.T)
        if blocks := self._scales(step):
            items = torch.cat([items, sum(blocks[1:], start=blocks[0])])
        return items * math.sqrt(len(items)) if len(items) else self(step)

    def _mix(self, weights: Tensor) -> Tensor:
        return (weights @ self.modes.flatten(1)).unflatten(1, self.modes.shape[1:])

    def _scales(self, steps: Tensor, gain: float = 1.0) -> list[Tensor]:
        rows = (gain * rows_at(courses, steps) for courses in self.block_courses)
        return [
            synthesise(modes, weights.expand(-1, len(modes), *weights.shape[2:]), layout)
            for modes, weights, layout in zip(self.block_modes, rows, self.layouts, strict=True)
        ]

    @torch.no_grad()
    def randomise(self, size: float, generator: torch.Generator) -> None:
        """Smooth Gaussian spatial factors of this root mean square. The series stays zero."""
        n_axes = self.modes.ndim - 2
        for factor in self.spatial():
            noise = torch.randn(factor.shape, generator=generator)
            noise = smooth(noise, n_axes, max(factor.shape[-n_axes:]) / 4)
            factor.copy_(noise * size / noise.square().mean().sqrt())

    @torch.no_grad()
    def continue_from(self, earlier: Factors) -> None:
        """Take over each scale that `earlier` has in the same shape, at our number of steps."""
        for modes, courses in zip(self.spatial(), self.temporal(), strict=True):
            for old_modes, old_courses in zip(earlier.spatial(), earlier.temporal(), strict=True):
                if (old_modes.shape, old_courses.shape[1:]) == (modes.shape, courses.shape[1:]):
                    modes.copy_(old_modes)
                    courses.copy_(resample_steps(old_courses, len(courses)))

    @torch.no_grad()
    def principal_modes(self) -> tuple[Tensor, Tensor, Tensor]:
        """The whole-grid part as orthogonal modes, largest first: modes, courses and sizes.

        Modes and courses are balanced; a size is the root mean square of their product's length.
        """
        n_steps, n_voxels = len(self.courses), math.prod(self.modes.shape[2:])
        in_time, mixing = torch.linalg.qr(self.courses)
        flat = mixing @ self.modes.flatten(1)
        energies, rotation = torch.linalg.eigh((flat @ flat.T).double() / (n_steps * n_voxels))
        sizes, rotation = energies.flip(0).clamp(min=1e-24).sqrt().float(), rotation.flip(1).float()
        balance = (n_steps * sizes).sqrt()
        modes = (rotation.T @ flat / balance[:, None]).unflatten(1, self.modes.shape[1:])
        return modes, in_time @ rotation * balance, sizes

    def spatial_penalty(self, regulariser: Regulariser) -> Tensor:
        """The regulariser on each spatial factor, summed over channels and modes."""
        n_axes = self.modes.ndim - 2
        terms = (
            regulariser(factor, n_axes) * math.prod(factor.shape[:2]) for factor in self.spatial()
        )
        return sum(terms, start=self.modes.new_zeros(()))

    def temporal_penalty(self, regulariser: Regulariser) -> Tensor:
        """The regulariser on each time course: summed over modes, averaged over blocks."""
        terms = (
            regulariser(factor.flatten(1).T, 1) * factor.shape[1] for factor in self.temporal()
        )
        return sum(terms, start=self.modes.new_zeros(()))


def rows_at(courses: Tensor, steps: Tensor) -> Tensor:
    """Time courses (steps, ...) at (B,) steps, or their means over each row of (B, n) steps."""
    return courses[steps] if steps.ndim == 1 else courses[steps].mean(1)


def resample_steps(courses: Tensor, n_steps: int) -> Tensor:
    """Time courses (steps, ...) at the middles of another number of equal steps, linearly."""
    rows = courses.reshape(len(courses), -1).T[None]
    return nn.functional.interpolate(rows, n_steps, mode="linear")[0].T.reshape(
        -1, *courses.shape[1:]
    )


def block_widths(
    blocks: Sequence[int] | None,
    shares: Sequence[float],
    matrix: Sequence[int],
    grid: Sequence[int],
) -> tuple[int, ...]:
    """Even widths on `grid`, from `blocks` in voxels of `matrix`, or else shares of its side."""
    if blocks is not None:
        shares = [width / max(matrix) for width in blocks]
    return tuple(sorted({max(2, 2 * round(min(share, 1) * max(grid) / 2)) for share in shares}))
