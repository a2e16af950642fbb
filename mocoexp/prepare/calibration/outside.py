"""Signal from outside the field of view, such as the arms', fitted so that it can be taken away.

Each coil's still image is fitted on a grid that holds both the field of view and what lies beside
it. Unlike a change of coil basis, taking the outer part away costs no coil, and so no noise.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from mocoexp.operators.grids import positions
from mocoexp.operators.sense.nufft import Nufft
from mocoexp.operators.sense.toeplitz import Toeplitz
from mocoexp.operators.solvers import conjugate_gradient
from mocoexp.prepare.calibration.transient import Transient
from mocoexp.prepare.kspace_files import KspaceFiles

SCOUT_K_MAX = 12  # cycles per field of view
BLUR = 0.06  # of the scout, in fields of view
MIN_BRIGHTNESS = 0.15  # of bright tissue within the field of view
MIN_GAIN = 0.1  # of the error on readouts that the fit has not seen
MIN_FRACTION = 1e-4  # of the energy. Without noise, any freedom lowers the fit's own error.
MIN_READOUTS = 20  # so that some can test what the others find
MAX_VOXELS = 2**20  # of the whole grid; finer detail of the outer signal stays
WIDE_SPAN = 2.5  # volumes of the field of view
ITERATIONS = (4, 10, 20)


@dataclass(frozen=True)
class OutsideSignal:
    """images: (C, *grid), zero within the field of view, on a grid `span` (D,) fields of view wide.

    fraction: of the energy in the centre of k-space.
    transient: its own approach to the steady state.
    """

    images: Tensor
    span: Tensor
    fraction: float
    transient: Transient

    def kspace(self, rows: slice, trajectory: np.ndarray) -> np.ndarray:
        """(readouts, C, samples) for a run of readouts on a (readouts, samples, D) trajectory."""
        points = torch.from_numpy(trajectory).flatten(0, 1) * self.span
        is_held = (points.abs() <= torch.tensor(self.images.shape[1:]) / 2).all(1)
        signal = torch.zeros(len(self.images), len(points), dtype=torch.complex64)
        signal[:, is_held] = Nufft(points[is_held], self.images.shape[1:]).forward(self.images)
        gains = self.transient.gain(np.arange(rows.start, rows.stop)).astype(np.float32)
        return (
            signal.unflatten(1, trajectory.shape[:2]).transpose(0, 1).numpy() * gains[:, None, None]
        )


def find_outside_signal(
    files: KspaceFiles,
    trajectory: np.ndarray,
    weights: np.ndarray,
    matrix: Sequence[int],
    widest: np.ndarray,
    transient: Transient,
) -> tuple[OutsideSignal, Transient] | None:
    """The outer signal, and the transient of the rest; None if taking it away would not help.

    widest: (D,) how many fields of view the sampling tells apart. transient: of all the signal.
    """
    if widest.max() < 1 + 4 * BLUR or weights.any(1).sum() < MIN_READOUTS:
        return None
    k_max = np.minimum(SCOUT_K_MAX, np.array(matrix) / 2)
    coarse = _Problem(files, trajectory, weights, transient, k_max, np.where(widest > 1, 2.0, 1.0))
    region = _bright_outside(coarse, coarse.gridded(), widest)
    if region is not None and coarse.span_of(region).prod() > WIDE_SPAN:
        # Gridding shows the streaks of a sparse scan too, which a fit does not.
        images = coarse.solve(region | coarse.is_inside, coarse.weights, ITERATIONS[:2])
        region = _bright_outside(coarse, images, widest)
    if region is None:
        return None
    span = coarse.span_of(region)
    narrowed = _Problem(files, trajectory, weights, transient, k_max, span)
    if not _helps(narrowed, region, coarse.span):
        return None

    fineness = (MAX_VOXELS / math.prod(span * matrix)) ** (1 / len(matrix))
    k_max = np.array(matrix) / 2 * min(1, fineness)
    fine = _Problem(files, trajectory, weights, transient, k_max, span)
    outer = fine.resampled(region, coarse.span) & ~fine.is_inside
    images = fine.solve(outer | fine.is_inside, fine.weights, ITERATIONS)
    parts = [fine.nufft.forward(images * mask) for mask in (fine.is_inside, outer)]
    inner_transient, outer_transient = fine.transients(parts)
    fraction = float(parts[1].abs().square().sum() / fine.kspace.abs().square().sum())
    if fraction < MIN_FRACTION:
        return None
    return OutsideSignal(
        images * outer * fine.unit, fine.span, fraction, outer_transient
    ), inner_transient


class _Problem:
    """Coil images on a grid about `span` fields of view wide, from the k-space within `k_max`."""

    def __init__(
        self,
        files: KspaceFiles,
        trajectory: np.ndarray,
        weights: np.ndarray,
        transient: Transient,
        k_max: np.ndarray,
        span: np.ndarray,
    ) -> None:
        is_used, kspace, _ = files.within(trajectory, weights, k_max + 1e-3)
        self.readouts, self.transient, self.k_max = np.nonzero(is_used)[0], transient, k_max
        self.unit = float(np.abs(kspace).max()) or 1.0
        self.kspace, self.points = (
            torch.from_numpy(kspace / self.unit),
            torch.from_numpy(trajectory[is_used]),
        )
        settled = weights[is_used] * transient.has_settled(self.readouts)
        self.weights = torch.from_numpy(settled / settled.mean())
        grid = [2 * math.ceil(size) for size in k_max * span]
        self.span = torch.tensor(grid) / torch.from_numpy(2 * k_max).float()
        self.nufft = Nufft(self.points * self.span, grid)
        self.places = positions(grid) * self.span.view(-1, *[1] * len(grid))
        widened = self.places[torch.from_numpy(span > 1)] + 1e-4
        self.is_inside = ((widened >= -0.5) & (widened < 0.5)).all(0)

    def gridded(self) -> Tensor:
        radii = (self.points / torch.from_numpy(self.k_max).float()).norm(dim=1).clamp(max=1)
        return self.nufft.adjoint(self.kspace * self.weights * torch.cos(torch.pi / 2 * radii) ** 2)

    def span_of(self, region: Tensor) -> np.ndarray:
        """(D,): the width of a grid that holds a mask of this one with room, in fields of view."""
        farthest = self.places.abs()[:, region].amax(1).numpy()
        return np.where(farthest > 0.5, 2.3 * farthest, 1)

    def solve(self, support: Tensor, weights: Tensor, iterations: Sequence[int]) -> Tensor:
        """Each round starts afresh, and expects signal where the last found it.

        That settles what the gaps and the edge of k-space leave open, so that a bright arm's
        ringing and streaks go with the arm.
        """
        normal = Toeplitz(self.points * self.span, weights, support.shape)
        gridded, spread = self.nufft.adjoint(weights * self.kspace), support.float()
        for count in iterations:
            scaled = partial(normal, maps=spread[None].to(torch.complex64))
            images = spread * conjugate_gradient(scaled, spread * gridded, iterations=count)
            level = images.abs().square().sum(0).sqrt().numpy()
            level = ndimage.gaussian_filter(level, 1.0)
            spread = support * torch.from_numpy(level / (level.max() or 1)) ** 0.5
        return images

    def resampled(self, region: Tensor, span: Tensor) -> Tensor:
        """A mask on a grid `span` wide, at this grid's voxels."""
        sizes = torch.tensor(region.shape)
        index = (self.places.movedim(0, -1) / span * sizes + sizes // 2).round().long()
        return region[index.clamp(min=0).minimum(sizes - 1).unbind(-1)]

    def transients(self, parts: Sequence[Tensor]) -> list[Transient]:
        """Of the parts' k-space, each (C, M). Fat beside the body settles sooner than the body."""
        if not self.transient.excess:
            return [self.transient] * len(parts)
        constant = self.transient.time_constant
        decay = torch.from_numpy(np.exp(-self.readouts / constant)).float()
        early = decay > 1e-3
        design = torch.stack([torch.view_as_real((x * decay)[:, early]).flatten() for x in parts])
        extra = torch.view_as_real((self.kspace - sum(parts))[:, early]).flatten()
        excess = np.linalg.lstsq(design.T.double().numpy(), extra.double().numpy(), rcond=None)[0]
        return [Transient(max(float(value), 0), constant) for value in excess]


def _bright_outside(scout: _Problem, images: Tensor, widest: np.ndarray) -> Tensor | None:
    """A mask of what is bright beyond the field of view in coil images, with room around it."""
    level = images.abs().square().sum(0).sqrt()
    bright = float(torch.quantile(level[scout.is_inside], 0.95))
    distance = scout.places.abs()
    is_resolved = (distance.movedim(0, -1) <= torch.from_numpy(widest / 2).float()).all(-1)
    is_beyond = is_resolved & (distance.amax(0) > 0.5 + BLUR)
    # The streaks of something very bright are brighter than tissue.
    threshold = max(MIN_BRIGHTNESS * bright, 0.05 * float((level * is_beyond).max()))
    if not (seeds := is_beyond & (level > threshold)).any():
        return None
    grown = ndimage.binary_dilation(seeds.numpy(), iterations=round(2 * BLUR * SCOUT_K_MAX) + 1)
    return torch.from_numpy(grown) & is_resolved


def _helps(problem: _Problem, region: Tensor, span: Tensor) -> bool:
    """Whether signal in the region predicts a fifth of the readouts better from the others."""
    draws = np.random.default_rng(0).random(problem.readouts.max() + 1)[problem.readouts]
    is_tested, errors = torch.from_numpy(draws < 0.2), []
    for support in (problem.is_inside, problem.is_inside | problem.resampled(region, span)):
        images = problem.solve(support, problem.weights * ~is_tested, [12])
        leftover = problem.kspace - problem.nufft.forward(images)
        errors.append(float((leftover.abs().square() * problem.weights * is_tested).sum()))
    return errors[1] < (1 - MIN_GAIN) * errors[0]
