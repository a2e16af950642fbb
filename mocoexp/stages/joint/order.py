"""How often a scan comes back to the same part of k-space. Faster changes cannot be followed."""

from __future__ import annotations

import itertools
import math
import statistics

import torch

from mocoexp.prepare.acquisition import Acquisition

# Changes show best in the cells of k-space within so many cycles of its centre.
RADIUS = 8
# Consecutive readouts that visit less than this fraction of what random ones do lie side by side.
MIN_COVERAGE = 0.75
N_WINDOWS = 17
MAX_READOUTS = 4000


def sweep_frames(data: Acquisition) -> float:
    """The fewest frames in a row whose readouts are spread over the centre of k-space.

    It is 1 for golden angles and the like, and infinite if half of the scan is not enough. A
    change is then the same thing to the data as a feature of the anatomy.
    """
    n_frames = 1
    while 2 * n_frames <= data.n_frames:
        if _is_spread(data, n_frames * data.readouts_per_frame):
            return n_frames
        n_frames *= 2
    return math.inf


def _is_spread(data: Acquisition, length: int) -> bool:
    """Whether so many readouts in a row cover the centre of k-space about as random ones do."""
    view = data.on_matrix([min(n, 2 * RADIUS) for n in data.geometry.matrix])
    generator = torch.Generator().manual_seed(0)

    def n_cells(readouts: torch.Tensor) -> int:
        samples = view.readouts(readouts[:: math.ceil(len(readouts) / MAX_READOUTS)])
        return len(samples.trajectory[samples.weights > 0].round().unique(dim=0))

    firsts = torch.linspace(0, data.n_readouts - length, N_WINDOWS).long()
    in_order = [n_cells(first + torch.arange(length)) for first in firsts]
    at_random = [
        n_cells(torch.randperm(data.n_readouts, generator=generator)[:length]) for _ in firsts
    ]
    return statistics.median(in_order) >= MIN_COVERAGE * statistics.median(at_random)


def all_cross_centre(data: Acquisition, steps_per_frame: int) -> bool:
    """Whether the first frame's time steps each have a sample at the centre of k-space."""
    edges = data.step_edges(steps_per_frame)[: steps_per_frame + 1].tolist()
    steps = (data.trajectory(slice(*pair)) for pair in itertools.pairwise(edges))
    return all((step**2).sum(-1).min() < 1 for step in steps)


def order_warnings(n_frames: float) -> list[str]:
    """For the answer of `sweep_frames`, in a scan of several frames."""
    if n_frames == math.inf:
        return [
            "The order of the readouts passes through k-space only once, so a change cannot be "
            "told from anatomy. All frames show one still image, in which any motion is a blur. "
            "Golden angles would let motion and contrast be followed."
        ]
    if n_frames > 1:
        return [
            f"The order of the readouts takes about {n_frames} frames to pass through k-space, so "
            "motion and contrast that are faster than that may be wrong. Golden angles would let "
            "them be followed."
        ]
    return []
