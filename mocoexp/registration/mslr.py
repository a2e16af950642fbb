"""Registration of a whole series at once, with multi-scale low-rank fields."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral

import torch
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR

from mocoexp.models.factors import block_widths
from mocoexp.models.mslr_fields import MslrFields
from mocoexp.operators.differences import smooth
from mocoexp.operators.grids import resize_fourier, scaled_matrix
from mocoexp.operators.variation import total_variation
from mocoexp.operators.warping.warp import warp
from mocoexp.prepare.settings import require_number

VOXELS_AT_ONCE = 2**22


class MslrRegistration:
    """A `Registration`. conf/registration/mslr.yaml explains the arguments."""

    def __init__(
        self,
        resolutions: Sequence[float] = (0.25, 0.5, 1.0),
        iterations: int = 30,
        control_points: int = 32,
        rank: int = 2,
        block_shares: Sequence[float] = (0.5,),
        weight: float = 0.003,
        learning_rate: float = 0.05,
    ) -> None:
        self.resolutions = [
            require_number("registration.resolutions", r, 0.01, 1) for r in resolutions
        ]
        self.iterations = require_number("registration.iterations", iterations, 1, kind=Integral)
        self.control_points = require_number("registration.control_points", control_points, 2)
        self.rank = require_number("registration.rank", rank, 0, kind=Integral)
        self.block_shares = list(block_shares)
        self.weight = require_number("registration.weight", weight, 0)
        self.learning_rate = require_number("registration.learning_rate", learning_rate, 1e-9)

    @torch.enable_grad()
    def __call__(self, reference: Tensor, images: Tensor, generator: torch.Generator) -> Tensor:
        matrix, n_axes = reference.shape, reference.ndim
        grid = [max(2, round(n * min(1, self.control_points / max(matrix)))) for n in matrix]
        widths = block_widths(None, self.block_shares, matrix, grid)
        model = MslrFields(grid, len(images), widths, self.rank, shared=True, sides=matrix)
        model.factors.randomise(0.1, generator)
        model.to(images.device)
        optimiser = torch.optim.Adam(model.parameters(), self.learning_rate)
        # At each resolution, the rate falls to zero over the second half of the steps.
        schedule = LambdaLR(
            optimiser, lambda step: min(1, 2 - 2 * (step % self.iterations) / self.iterations)
        )
        times = torch.arange(len(images), device=images.device) + 0.5
        voxels = images.new_tensor(grid).reshape(-1, *[1] * n_axes)
        for resolution in self.resolutions:
            coarse = scaled_matrix(matrix, resolution)
            moving, fixed = (resize_fourier(x, coarse).real for x in (reference[None], images))
            batches = torch.arange(len(images)).split(max(1, VOXELS_AT_ONCE // moving.numel()))
            for _ in range(self.iterations):
                optimiser.zero_grad()
                for batch in batches:
                    fields = model(times[batch])
                    loss = (warp(moving, fields) - fixed[batch]).square().mean()
                    loss = loss + self.weight * total_variation(fields * voxels, n_axes, 0.01)
                    (loss * len(batch)).backward()
                _smooth_step(optimiser, model.factors.spatial(), n_axes, 0.5 / resolution)
                schedule.step()
        return model(times).detach()


@torch.no_grad()
def _smooth_step(
    optimiser: torch.optim.Optimizer, spatial: Sequence[Tensor], n_axes: int, length: float
) -> None:
    """Adam's step, smoothed in space, so that flat tissue follows the edges around it."""
    before = [factor.clone() for factor in spatial]
    optimiser.step()
    for factor, old in zip(spatial, before, strict=True):
        factor.copy_(old + smooth(factor - old, n_axes, length))
