"""Fields that no body could have made."""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np
import torch

from mocoexp.analysis.trust.advice import other_method
from mocoexp.data.gradient_delays import readout_directions
from mocoexp.models.movie import Movie
from mocoexp.operators.grids import resize_fourier, resize_linear
from mocoexp.operators.warping.fields import jacobian_determinant
from mocoexp.prepare.acquisition import Acquisition

SIDE, MAX_FIELD_SIDE = 8, 96
MAX_STEPS, MIN_STEPS = 200, 30
MIN_FRACTION, MIN_VOXELS = 0.35, 0.15
FASTEST_BREATH_HZ = 0.6


@torch.no_grad()
def folding_warnings(movie: Movie, min_anywhere: float, method: str = "") -> list[str]:
    """min_anywhere: the smallest Jacobian determinant, air included. Folds in air do no harm."""
    if movie.motion is None or min_anywhere > 0:
        return []
    grid, minimum = [min(n, MAX_FIELD_SIDE) for n in movie.matrix], 1.0
    for frame in range(movie.n_frames):
        time = movie.times_of(frame)[movie.steps_per_frame // 2, None]
        determinants = jacobian_determinant(resize_linear(movie.motion(time), grid))[0]
        if determinants.min() < min(minimum, 0):
            level = resize_fourier(movie(time), grid)[0].abs()
            minimum = min(minimum, float(determinants[level >= 0.1 * level.max()].min()))
    if minimum > 0:
        return []
    return [
        f"The fields fold: their smallest Jacobian determinant in the body is {minimum:.2f}, so "
        "tissue is turned inside out. They are likely explaining a change of intensity, or noise. "
        "Raise regulariser.field.weight, or the registration's smoothing." + other_method(method)
    ]


def trajectory_locked_warnings(movie: Movie, data: Acquisition) -> list[str]:
    fraction, voxels = trajectory_locked_motion(movie, data)
    if fraction < MIN_FRACTION or voxels < MIN_VOXELS:
        return []
    return [
        f"The motion follows the readouts' direction, and not time: {fraction:.0%} of its quick "
        "part keeps step with them. The fit is likely taking a wrong trajectory for motion. "
        "Check dataset.trajectory, and give measured prepare.delays if none were undone."
    ]


@torch.no_grad()
def trajectory_locked_motion(movie: Movie, data: Acquisition) -> tuple[float, float]:
    """What the readouts' direction explains of the quick motion: a fraction, and a size in voxels.

    It is the larger of that from step to step and that from frame to frame.
    """
    n_steps, matrix = movie.steps_per_frame, data.geometry.matrix
    n_frames = min(data.n_frames, MAX_STEPS // n_steps)
    if movie.motion is None or data.states is not None or n_frames * n_steps < MIN_STEPS:
        return 0.0, 0.0
    times, grid = (torch.arange(n_frames * n_steps) + 0.5) / n_steps, [SIDE] * len(matrix)
    level = resize_fourier(movie(times[-1:]), grid)[0].abs()
    fields = torch.cat([resize_linear(movie.motion(part), grid) for part in times.split(8)])
    moves = (fields[:, :, level >= 0.3 * level.max()] * torch.tensor(matrix)[:, None]).numpy()
    harmonics, frame_s = _direction_harmonics(data, n_frames, n_steps), data.geometry.frame_s
    by_frame = (x.reshape(n_frames, n_steps, *x.shape[1:]).mean(1) for x in (moves, harmonics))
    # The fit may also tell the readouts of a frame apart by their place in it.
    places = np.tile(np.eye(n_steps)[:, 1:] - 1 / n_steps, (n_frames, 1))
    return max(
        _explained(moves, np.hstack([harmonics, places]), frame_s and frame_s / n_steps),
        _explained(next(by_frame), next(by_frame), frame_s),
    )


def _explained(
    moves: np.ndarray, harmonics: np.ndarray, step_s: float | None
) -> tuple[float, float]:
    """moves: (steps, D, points). harmonics: (steps, terms)."""
    if step_s:
        # Regular breathing may keep step with the angles by chance.
        powers = np.abs(np.fft.rfft(harmonics, axis=0)) ** 2
        is_quick = np.fft.rfftfreq(len(harmonics), step_s) > FASTEST_BREATH_HZ
        harmonics = harmonics[:, powers[is_quick].sum(0) > 0.5 * powers.sum(0)]
    changes, design = (np.diff(x, 2, axis=0) for x in (moves.reshape(len(moves), -1), harmonics))
    # A bulk move must not outweigh all the other steps.
    sizes = np.linalg.norm(changes, axis=1, keepdims=True)
    changes = changes * np.minimum(1, 2 * np.percentile(sizes, 75) / sizes.clip(1e-12))
    total = float(np.square(changes).sum())
    if not (total and design.size and len(design) >= max(MIN_STEPS - 2, 3 * design.shape[1])):
        return 0.0, 0.0
    solution, _, rank, _ = np.linalg.lstsq(design, changes, rcond=1e-3)
    by_chance = rank / len(changes)
    fraction = max(0, (np.square(design @ solution).sum() / total - by_chance) / (1 - by_chance))
    # A second difference is up to four times the move itself.
    return float(fraction), float(np.sqrt(fraction * total / (len(changes) * moves.shape[2])) / 4)


def _direction_harmonics(data: Acquisition, n_frames: int, n_steps: int) -> np.ndarray:
    """(steps, terms): products of a direction's components, as centred means over each step."""
    starts = data.step_edges(n_steps)[: n_frames * n_steps + 1].numpy()
    directions = readout_directions(data.trajectory(slice(0, int(starts[-1]))))
    # A unit vector's products of degree 2 and 3 span those of degree 0 and 1 too.
    axes = range(directions.shape[1])
    choices = [*combinations_with_replacement(axes, 2), *combinations_with_replacement(axes, 3)]
    terms = np.stack([directions[:, choice].prod(1) for choice in choices], 1)
    means = np.add.reduceat(terms, starts[:-1]) / np.diff(starts).clip(1)[:, None]
    return means - means.mean(0)
