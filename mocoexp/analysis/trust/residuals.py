"""What a result leaves unexplained in the coarse part of its own k-space."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch

from mocoexp.analysis.trust.advice import other_method
from mocoexp.models.movie import Movie
from mocoexp.operators.grids import resize_fourier
from mocoexp.prepare.acquisition import Acquisition

SIDE = 24  # voxels. Motion shows at this scale, and noise and undersampling hardly do.
INNER_FRACTION = 0.8
MAX_PROBES, MAX_VOXELS = 24, 2**29
# Fractions of the signal's energy.
MIN_CHANGE, MAX_LEFT = 0.003, 0.06
MAX_UNEXPLAINED = 0.7
OVER_NOISE = 10.0


class Residuals(NamedTuple):
    """Of the signal's energy: what the result and its mean in time leave, and the noise."""

    of_result: float
    of_mean: float
    noise: float
    is_still: bool


def residual_warnings(movie: Movie, data: Acquisition, method: str = "") -> list[str]:
    """A still method is not blamed for motion, since it claims to show none."""
    if (found := residuals(movie, data)) is None:
        return []
    left, change = found.of_result - found.noise, found.of_mean - found.noise
    if data.changes_in_time:
        if found.is_still:
            return []
        if change > MIN_CHANGE and left > MAX_UNEXPLAINED * change:
            return [
                "The data show motion that the fit did not explain: the movie fits them little "
                "better than its own mean does. The frames may be too long, the motion too large "
                "or the fit too short. Try shorter frames, or a higher effort."
                + other_method(method)
            ]
    if left > max(MAX_LEFT, OVER_NOISE * found.noise):
        return [
            f"The residual is far above the noise: {math.sqrt(found.of_result):.0%} of the signal "
            "in central k-space is left unexplained. The trajectory, the coil maps or the field "
            "of view may be wrong, or the regulariser too strong. Look at `mocoexp inspect`, "
            "and try a larger dataset.matrix or a lower regulariser weight."
        ]
    return []


@torch.no_grad()
def residuals(movie: Movie, data: Acquisition) -> Residuals | None:
    """At a few instants, each with one gain; None if they miss the centre or have no time order."""
    if data.states is not None:
        return None
    view = data.on_matrix([min(n, SIDE) for n in data.geometry.matrix])
    n_steps = movie.steps_per_frame
    count = min(MAX_PROBES, max(4, MAX_VOXELS // math.prod(movie.matrix)), data.n_frames)
    frames = ((torch.arange(count) + 0.5) * data.n_frames / count).long()
    edges, steps = data.step_edges(n_steps), frames * n_steps + n_steps // 2
    # A long frame has far more readouts than this needs.
    length = int(edges.diff()[steps].min())
    within = torch.randperm(length, generator=torch.Generator().manual_seed(0))[:2048]
    if not len(within):
        return None
    samples = view.readouts(edges[steps, None] + within)
    # A coarse image cannot predict the rim of its own k-space.
    fractions = (2 * samples.trajectory.abs() / torch.tensor(view.matrix)).amax(-1)
    weights = samples.weights * (fractions < INNER_FRACTION)
    if not (weights * (fractions < INNER_FRACTION / 4)).any():
        return None
    images = torch.cat(
        [
            resize_fourier(movie(time), view.matrix)
            for time in frames[:, None] + (n_steps // 2 + 0.5) / n_steps
        ]
    )
    sense, root = view.sense(samples), weights.sqrt()[:, None]
    measured = (root * samples.kspace).flatten()
    if not (energy := float(measured.norm()) ** 2):
        return None

    def left_by(seen: torch.Tensor) -> float:
        predicted = (root * sense.forward(seen)).flatten()
        overlap = torch.vdot(predicted, measured).abs() / predicted.norm().clamp(min=1e-20)
        return 1 - float(overlap) ** 2 / energy

    noise = (view.noise_variance or 0) * float(weights.sum()) / energy
    is_still = movie.motion is None and bool((images == images[0]).all())
    return Residuals(left_by(images), left_by(images.mean(0).expand_as(images)), noise, is_still)
