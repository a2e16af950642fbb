"""Time steps at which the body looks so alike that they can share one warp and one FFT."""

from __future__ import annotations

import heapq
import math

import torch
from torch import Tensor

from mocoexp.models.motion.dimming import local_means
from mocoexp.models.movie import Movie
from mocoexp.models.template import Template

N_FEATURES = 16
N_SKETCHED = 1024


@torch.no_grad()
def appearances(movie: Movie, generator: torch.Generator) -> Tensor:
    """(time steps, features), such that the distance between two steps is a shift in voxels.

    It is the shift along one axis that would change the image as much as their fields and their
    intensities differ. So motion counts where there are edges to move, and not in the air.
    """
    assert movie.motion is not None and isinstance(movie.images, Template)
    matrix, n_steps = movie.matrix, movie.n_frames * movie.steps_per_frame
    times = (torch.arange(n_steps) + 0.5) / movie.steps_per_frame
    image = movie.images(times[:1])[0]
    slopes = torch.stack(
        [_edge_strength(image, axis, movie.motion.grid) for axis in range(image.ndim)]
    )
    per_voxel = slopes / slopes.new_tensor(matrix).view(-1, *[1] * len(matrix))
    unit = per_voxel.square().mean().sqrt().clamp(min=1e-12)
    points = torch.randint(slopes[0].numel(), (N_SKETCHED,), generator=generator)
    fields = torch.cat(
        [
            (movie.motion(part) * slopes).flatten(2)[..., points].flatten(1)
            for part in times.split(8)
        ]
    )
    features = torch.cat([fields / math.sqrt(N_SKETCHED), movie.images.changes(times)], 1) / unit
    courses, sizes, _ = torch.linalg.svd(features - features.mean(0), full_matrices=False)
    return (courses * sizes)[:, :N_FEATURES]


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
