"""Registration of a whole series at once, with multi-scale low-rank fields."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated

import torch
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR

from mocoexp.constraints import Count, Index, Length, NonNegative, Positive, Range, checked
from mocoexp.errors import InputError
from mocoexp.models.factors import block_widths
from mocoexp.models.motion.mslr_fields import MslrFields
from mocoexp.operators.differences import smooth
from mocoexp.operators.grids import resize_fourier, scaled_matrix
from mocoexp.operators.variation import total_variation
from mocoexp.operators.warping.warp import warp

VOXELS_AT_ONCE = 2**22
Resolutions = Annotated[Sequence[Annotated[float, Range(0.01, 1)]], Length(1)]


class MslrRegistration:
    """A `Registration`. conf/registration/mslr.yaml explains the arguments."""

    @checked("registration")
    def __init__(
        self,
        resolutions: Resolutions = (0.25, 0.5, 1.0),
        iterations: Count = 30,
        control_points: Annotated[int, Range(2)] | None = 32,
        rank: Index = 2,
        block_shares: Sequence[Positive] = (0.25, 0.5),
        weight: NonNegative = 0.003,
        learning_rate: Positive = 0.05,
        finest_iterations: Count | None = None,
        shared: bool = True,
        stochastic: bool = False,
        smoothing: NonNegative = 0.5,
        decay: bool = True,
        start_size: Positive = 0.1,
    ) -> None:
        if not rank and not block_shares:
            raise InputError("The fields need registration.block_shares, or a rank above 0.")
        self.resolutions = list(resolutions)
        self.iterations = [iterations] * (len(resolutions) - 1) + [finest_iterations or iterations]
        self.control_points = control_points
        self.rank = rank
        self.block_shares = list(block_shares)
        self.weight = weight
        self.learning_rate = learning_rate
        self.shared = shared
        self.stochastic = stochastic
        self.smoothing = smoothing
        self.decay = decay
        self.start_size = start_size

    @torch.enable_grad()
    def __call__(self, reference: Tensor, images: Tensor, generator: torch.Generator) -> Tensor:
        matrix = reference.shape
        if self.control_points is None:
            grid = list(scaled_matrix(matrix, self.resolutions[0]))
        else:
            grid = [max(2, round(n * min(1, self.control_points / max(matrix)))) for n in matrix]
        widths = block_widths(None, self.block_shares, matrix, grid)
        model = MslrFields(grid, len(images), widths, self.rank, shared=self.shared, sides=matrix)
        model.factors.randomise(self.start_size, generator)
        model.to(images.device)
        optimiser = torch.optim.Adam(model.parameters(), self.learning_rate)
        # At each resolution, the rate falls to zero over the second half of the passes.
        rates = [min(1, 2 - 2 * done / n) for n in self.iterations for done in range(n)]
        schedule = LambdaLR(optimiser, lambda done: rates[done % len(rates)] if self.decay else 1)
        for resolution, n_passes in zip(self.resolutions, self.iterations, strict=True):
            coarse = scaled_matrix(matrix, resolution)
            moving, fixed = (resize_fourier(x, coarse).real for x in (reference[None], images))
            for _ in range(n_passes):
                for group in self._groups(len(images), generator):
                    optimiser.zero_grad()
                    for batch in group.split(max(1, VOXELS_AT_ONCE // moving.numel())):
                        self._loss(model, moving, fixed, batch.to(images.device)).backward()
                    length = self.smoothing / resolution
                    _smooth_step(optimiser, model.factors.spatial(), len(matrix), length)
                schedule.step()
        with torch.no_grad():
            times = torch.arange(len(images), device=images.device) + 0.5
            return torch.cat([model(time) for time in times.split(1)])

    def _groups(self, n_images: int, generator: torch.Generator) -> Sequence[Tensor]:
        """The images of each step of a pass."""
        if self.stochastic:
            return torch.randperm(n_images, generator=generator).split(1)
        return [torch.arange(n_images)]

    def _loss(self, model: MslrFields, moving: Tensor, fixed: Tensor, batch: Tensor) -> Tensor:
        """Summed over the (B,) numbers of images."""
        fields, n_axes = model(batch + 0.5), len(model.grid)
        voxels = fields.new_tensor(model.grid).reshape(-1, *[1] * n_axes)
        loss = (warp(moving, fields) - fixed[batch]).square().mean()
        return len(batch) * (loss + self.weight * total_variation(fields * voxels, n_axes, 0.01))


@torch.no_grad()
def _smooth_step(
    optimiser: torch.optim.Optimizer, spatial: Sequence[Tensor], n_axes: int, length: float
) -> None:
    """Adam's step, smoothed in space, so that flat tissue follows the edges around it."""
    before = [factor.clone() for factor in spatial]
    optimiser.step()
    for factor, old in zip(spatial, before, strict=True):
        factor.copy_(old + smooth(factor - old, n_axes, length))
