"""Motion bins: time steps at which the body looks alike share one warp and one FFT."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mocoexp.constraints import Count, NonNegative
from mocoexp.models.movie import Movie
from mocoexp.stages.common.like_instants import appearances, edge_strengths, group_alike

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class MotionBins:
    """tolerance: the root mean square distance of a time step from its bin, in voxels of the level.

    A change of intensity counts as the shift that would change the image as much.
    noise_fraction: that distance acts on the fit as noise does, so it may grow until it changes the
        image by this fraction of the residual.
    """

    tolerance: NonNegative = 0.02
    noise_fraction: NonNegative = 0.12
    max_bins: Count = 300

    def sort(
        self, movie: Movie, residual: float, min_bins: int, generator: torch.Generator
    ) -> Tensor:
        """(time steps,): the bin of each, from 0 up. residual: in units of image intensity."""
        bin_of_step = torch.arange(n_steps := movie.n_frames * movie.steps_per_frame)
        if not (self.tolerance and movie.motion and hasattr(movie.images, "changes")):
            return bin_of_step
        points = appearances(movie, generator).cpu()
        tolerance = max(self.tolerance, self.noise_fraction * residual / edge_strengths(movie)[1])
        bins = group_alike(points, tolerance, self.max_bins, max(1, n_steps // min_bins))
        for number, steps in enumerate(bins):
            bin_of_step[steps] = number
        scatter = sum(float((points[x] - points[x].mean(0)).square().sum()) for x in bins)
        log.info(
            "The %d time steps fall into %d motion bins, from which they differ by %.2f voxels.",
            *(n_steps, len(bins), math.sqrt(scatter / n_steps)),
        )
        return bin_of_step


def steps_of_bins(bin_of_step: Tensor) -> list[Tensor]:
    """The time steps in each bin."""
    bin_of_step = bin_of_step.cpu()
    return list(bin_of_step.argsort(stable=True).split(bin_of_step.bincount().tolist()))
