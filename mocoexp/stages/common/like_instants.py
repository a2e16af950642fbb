"""Time steps at which the body looks alike, so that they can share one warp and one FFT."""

from __future__ import annotations

import heapq
import logging
import math
from typing import Any

import torch
from torch import Tensor

from mocoexp.models.motion.dimming import local_means
from mocoexp.models.motion.fitted import FittedMotion
from mocoexp.models.motion.mslr_fields import MslrFields
from mocoexp.models.movie import Movie
from mocoexp.models.template import Template
from mocoexp.prepare.acquisition import Acquisition, Samples
from mocoexp.stages.common.motion_settings import USUAL_BATCHES, WORTH_SHARING, TimeSteps

N_FEATURES = 16
N_SKETCHED = 1024

log = logging.getLogger(__name__)


def shared_warps(
    movie: Movie, settings: TimeSteps, generator: torch.Generator
) -> list[Tensor] | None:
    """The groups of time steps that share a warp, if that saves enough."""
    n_steps = movie.n_frames * movie.steps_per_frame
    tolerance = settings.tolerance(movie.matrix)
    if not (tolerance and movie.motion and n_steps > 2 * USUAL_BATCHES):
        return None
    points = appearances(movie, generator)
    largest = math.ceil(n_steps / USUAL_BATCHES)
    groups = group_alike(points, tolerance, settings.most_warps, largest)
    if len(groups) > WORTH_SHARING * n_steps:
        return None
    spread = sum(float((points[g] - points[g].mean(0)).square().sum()) for g in groups)
    log.info(
        "The %d time steps share %d warps, from which they differ by %.2f voxels.",
        *(n_steps, len(groups), math.sqrt(spread / n_steps)),
    )
    return groups


@torch.no_grad()
def appearances(movie: Movie, generator: torch.Generator) -> Tensor:
    """(time steps, features), such that the distance between two steps is a shift in voxels.

    It is the shift along one axis that would change the image as much as their fields and their
    intensities differ. So motion counts where there are edges to move, and not in the air.
    """
    assert movie.motion is not None
    n_steps = movie.n_frames * movie.steps_per_frame
    times = (torch.arange(n_steps) + 0.5) / movie.steps_per_frame
    slopes, unit = edge_strengths(movie)
    points = torch.randint(slopes[0].numel(), (N_SKETCHED,), generator=generator)
    fields = torch.cat(
        [
            (movie.motion(part) * slopes).flatten(2)[..., points].flatten(1)
            for part in times.split(8)
        ]
    )
    images: Any = movie.images
    features = torch.cat([fields / math.sqrt(N_SKETCHED), images.changes(times)], 1) / unit
    courses, sizes = _principal_courses(features)
    return courses * sizes


@torch.no_grad()
def edge_strengths(movie: Movie) -> tuple[Tensor, float]:
    """How the image changes as it shifts: (D, *control grid) per field of view, and as a root mean
    square over the whole image, per voxel."""
    assert movie.motion is not None
    image, grid = movie.images(movie.times_of(0)[:1])[0], movie.motion.grid
    slopes = torch.stack([_edge_strength(image, axis, grid) for axis in range(image.ndim)])
    per_voxel = slopes / slopes.new_tensor(movie.matrix).view(-1, *[1] * len(grid))
    return slopes, max(float(per_voxel.square().mean().sqrt()), 1e-12)


@torch.no_grad()
def shape_courses(
    motion: MslrFields, rank: int, width: float, generator: torch.Generator
) -> Tensor:
    """(time steps, at most `rank`): the smoothest functions of the deformation, without the pose.

    They are the principal components of a Gaussian kernel between the steps' deformations, and
    have a mean of 0 and a mean square of 1. width: the kernel's, in standard deviations.
    """
    steps = torch.arange(len(motion.pose))
    points = torch.randint(math.prod(motion.grid), (N_SKETCHED,), generator=generator)
    fields = [motion.factors(part).flatten(2)[..., points].flatten(1) for part in steps.split(8)]
    courses, sizes = _principal_courses(torch.cat(fields))
    # Halfway to whitened, so that the lag of the chest counts beside the depth of the breath.
    shapes = courses * (len(steps) * sizes / sizes.sum().clamp(min=1e-12)).sqrt()
    landmarks = shapes[torch.randperm(len(steps), generator=generator)[:N_SKETCHED]]
    likeness = (-((torch.cdist(shapes, landmarks) / width) ** 2) / 2).exp()
    courses, sizes = _principal_courses(likeness, rank)
    return courses[:, sizes > 1e-3] * math.sqrt(len(steps))


def mean_look(template: Template, motion: FittedMotion, times: Tensor) -> tuple[Tensor, Tensor]:
    """The unwarped image and the field that each row of (B, n) times shares."""
    if times.shape[1] == 1:
        return template(times[:, 0]), motion(times[:, 0])
    return template.mean_at(times), motion.mean_at(times)


def pooled_samples(
    view: Acquisition, steps: Tensor, steps_per_frame: int
) -> tuple[Samples, Tensor]:
    """The readouts of each row of (B, n) time steps as one group, and the steps' (B, n) times."""
    apart = view.frames(steps, steps_per_frame)
    times = apart.times.view(steps.shape)
    kspace = apart.kspace.unflatten(0, steps.shape).transpose(1, 2).flatten(2)
    trajectory = apart.trajectory.unflatten(0, steps.shape).flatten(1, 2)
    return Samples(kspace, trajectory, apart.weights.view(len(steps), -1), times[:, 0]), times


def _principal_courses(rows: Tensor, most: int = N_FEATURES) -> tuple[Tensor, Tensor]:
    """Of (N, any) rows about their mean: orthonormal (N, n) courses, and their (n,) sizes."""
    courses, sizes, _ = torch.linalg.svd(rows - rows.mean(0), full_matrices=False)
    return courses[:, :most], sizes[:most]


def _edge_strength(image: Tensor, axis: int, grid: tuple[int, ...]) -> Tensor:
    """(*grid): the root mean square slope around each point, per field of view."""
    squares = (image.roll(-1, axis) - image).abs().square()
    return local_means(squares, grid).sqrt() * image.shape[axis]


def group_alike(points: Tensor, tolerance: float, most_groups: int, largest: int) -> list[Tensor]:
    """The numbers of the rows of (N, features) `points` in each group. No random numbers are drawn.

    Groups are cut in two until none has more than `largest` rows, and the root mean square
    distance of a row from its group's mean is within `tolerance`, or there are `most_groups`.
    """

    def entry(rows: Tensor) -> tuple[bool, float, int, Tensor]:
        scatter = float((points[rows] - points[rows].mean(0)).square().sum())
        return len(rows) <= largest, -scatter, int(rows.min()), rows

    heap = [entry(torch.arange(len(points)))]
    while True:
        is_close = -sum(item[1] for item in heap) <= len(points) * tolerance**2
        if heap[0][0] and (is_close or len(heap) >= most_groups):
            return sorted((item[3].sort().values for item in heap), key=lambda rows: int(rows[0]))
        rows = heapq.heappop(heap)[3]
        for half in _halves(points[rows]):
            heapq.heappush(heap, entry(rows[half]))


def _halves(points: Tensor) -> tuple[Tensor, Tensor]:
    """The cut across the principal axis that leaves the least scatter."""
    centred = (points - points.mean(0)).double()
    axis = torch.linalg.eigh(centred.T @ centred).eigenvectors[:, -1]
    order = (centred @ axis).argsort(stable=True)
    before = torch.arange(1, len(points))
    sizes = before * (len(points) - before)
    # The small term cuts points that are all alike in the middle.
    gain = centred[order].cumsum(0)[:-1].square().sum(1) / sizes + 1e-20 * sizes
    cut = int(gain.argmax()) + 1
    return order[:cut], order[cut:]
