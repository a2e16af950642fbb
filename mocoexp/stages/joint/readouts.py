"""A scan's readouts at one level: fitted or kept for validation, and pooled by motion bin."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby

import torch
from torch import Tensor

from mocoexp.prepare.acquisition import Acquisition
from mocoexp.stages.common.data_term import PoweredWeights, weighted_energy
from mocoexp.stages.common.motion_settings import MAX_BATCH_VOXELS

# As a fraction of the level's k_max.
OUTER_RADIUS = 0.6


def validation_readouts(data: Acquisition, fraction: float, generator: torch.Generator) -> Tensor:
    """(readouts,) bool: a random fraction of the fitted readouts, spread evenly over the scan."""
    is_validation, fitted = torch.zeros_like(data.fitted), data.fitted.nonzero()[:, 0]
    n_kept = max(1, round(fraction * len(fitted)))
    places = (torch.arange(n_kept) + torch.rand(n_kept, generator=generator)) / n_kept
    is_validation[fitted[(places * len(fitted)).long().clamp(max=len(fitted) - 1)]] = True
    return is_validation


class Readouts:
    """The data term at one level, with the density weights raised to `weight_power`.

    errors: (readouts,) the energy of each readout's weighted residual, in the last epoch.
    outer: (2,) the summed energies of the signal and of the residual in the outer part of k-space.
    """

    def __init__(
        self,
        view: Acquisition,
        steps_per_frame: int,
        weight_power: float,
        is_validation: Tensor,
        generator: torch.Generator,
    ) -> None:
        self.view, self.steps_per_frame, self.is_validation = view, steps_per_frame, is_validation
        self.weigh = PoweredWeights(view, steps_per_frame, weight_power, generator)
        self.n_steps = view.n_frames * steps_per_frame
        self.errors = torch.zeros(view.n_readouts, dtype=torch.float64)
        self.outer = torch.zeros(2, dtype=torch.float64)
        self._edges = view.step_edges(steps_per_frame)

    def start_epoch(self) -> None:
        """The sums stay on the device until `sum_by`, so that no step waits for it."""
        # The last entry takes what pads a bin.
        self._errors = torch.zeros(self.view.n_readouts + 1, device=self.view.device)
        self._outer = torch.zeros(2, device=self.view.device)

    def pieces(self, bins: Iterable[Tensor]) -> Iterator[Tensor]:
        """The bins' time steps as (bins, steps in each) tensors, small enough to warp at once."""
        n_at_once = max(1, MAX_BATCH_VOXELS // 4 // math.prod(self.view.matrix))
        for _, alike in groupby(sorted(bins, key=len), len):
            yield from torch.stack(list(alike)).split(n_at_once)

    def times(self, steps: Tensor) -> Tensor:
        """The middles of time steps, in frames."""
        return ((steps + 0.5) / self.steps_per_frame).to(self.view.device)

    @torch.no_grad()
    def gradients(
        self, steps: Tensor, images: Tensor, with_validation: bool = False
    ) -> tuple[list[Tensor], Tensor, Tensor]:
        """AᴴW (A x - y), for (B, n) time steps and the (B, *matrix) images that each n share.

        It is that of the fitted readouts, followed by that of the validation readouts if asked.
        The fitted readouts' energy and their fraction of the scan's weights come with it.
        """
        rows = self._edges[steps, None] + torch.arange(int(self._edges.diff().max()))
        rows = torch.where(rows < self._edges[steps + 1, None], rows, -1).flatten(1)
        samples = self.view.readouts(rows)
        sense, weights = self.view.sense(samples), self.weigh(samples.weights)
        residual = sense.forward(images) - samples.kspace
        energy = torch.view_as_real(residual).square().sum(1).sum(-1) * weights
        errors = energy.view(*rows.shape, -1).sum(-1)
        self._errors[rows.to(errors.device)] = errors
        half = samples.trajectory.new_tensor(self.view.matrix) / 2
        is_outer = (samples.trajectory / half).square().sum(-1) > OUTER_RADIUS**2
        energies = weighted_energy(samples.kspace, weights * is_outer), (energy * is_outer).sum()
        self._outer += torch.stack(energies)
        is_fitted = (~self.is_validation[rows]).to(errors.device)
        fitted = weights * is_fitted.repeat_interleave(self.view.n_samples, 1)
        parts = [fitted, weights - fitted] if with_validation else [fitted]
        gradients = [sense.adjoint(residual * part[:, None]) for part in parts]
        return gradients, (errors * is_fitted).sum(), fitted.sum() / self.weigh.total

    def sum_by(self, sum_over_processes: Callable[[list[Tensor]], None]) -> None:
        """Add up what the processes have seen in an epoch."""
        sum_over_processes([self._errors, self._outer])
        self.errors, self.outer = self._errors[:-1].cpu().double(), self._outer.cpu().double()

    def residuals(self) -> tuple[float, float]:
        """The root mean square residuals of the fitted and of the validation readouts.

        Both are in units of image intensity, as if those readouts were the whole scan.
        """
        per_readout = int(self.view.fitted.sum()) / math.prod(self.view.matrix)
        parts = (self.view.fitted & ~self.is_validation, self.is_validation)
        fitted, validation = (float(self.errors[part].mean() * per_readout) for part in parts)
        return math.sqrt(fitted), math.sqrt(validation)

    def fractions(self) -> tuple[float, float]:
        """Of the scan's readouts that are fitted, and that are kept for validation."""
        validation = int(self.is_validation.sum()) / int(self.view.fitted.sum())
        return 1 - validation, validation
