"""What MoCo-SToRM's latents tell: bulk moves, and frames at any point of the breath."""

from __future__ import annotations

import copy
import dataclasses
import logging
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy import ndimage

from mocoexp.analysis import signals
from mocoexp.analysis.gathering.context import TraceContext
from mocoexp.errors import InputError
from mocoexp.models.motion.generator import GeneratedFields
from mocoexp.models.movie import Movie
from mocoexp.models.result import Result
from mocoexp.models.states import StaticImage

log = logging.getLogger(__name__)

# Latents this close to a move, before or after it, may belong to the move itself.
SETTLING_S = 0.4
# The percentiles of the first latent that stand for breathed out and breathed in.
BREATH_PERCENTILES = (2, 98)


def latents_of(result: Result) -> np.ndarray:
    """(time steps, latent_size); a frame has `result.movie.steps_per_frame` steps."""
    return _generator_of(result).latents.detach().cpu().numpy().copy()


def bulk_moves(result: Result, threshold: float = 0.25, window_s: float = 2.0) -> np.ndarray:
    """When the body moved, in s from the start of the scan.

    A move takes the latents to values that they did not have just before, which a breath does not.
    threshold: the least gap between their ranges before and after. 1 is a root mean square
        displacement of about 1% of the longest side.
    window_s: how long before and after; about half a breath.
    """
    latents, frame_s = latents_of(result), result.geometry.frame_s
    if frame_s is None:
        raise InputError("Finding bulk moves needs the frame time. Run again with dataset.tr_s.")
    if not (threshold > 0 and window_s > 0):
        raise InputError(f"threshold and window_s must be above 0, not {threshold} and {window_s}.")
    return find_jumps(latents, frame_s / result.movie.steps_per_frame, threshold, window_s)


def find_jumps(latents: np.ndarray, step_s: float, threshold: float, window_s: float) -> np.ndarray:
    """`bulk_moves` of (time steps, latent_size) latents, each step lasting `step_s`."""
    width, settling = max(2, round(window_s / step_s)), round(SETTLING_S / step_s)
    span = width + 2 * settling
    if len(latents) < span + width:
        return np.empty(0)
    windows = sliding_window_view(latents, width, axis=0)
    low, high = windows.min(2), windows.max(2)
    gaps = np.maximum(low[span:] - high[:-span], low[:-span] - high[span:]).clip(0)
    # Among several latents the first is the breath, whose rests and peaks can lie apart too.
    first = min(1, latents.shape[1] - 1)
    sizes = np.linalg.norm(gaps[:, first:], axis=1)
    runs, n_runs = ndimage.label(sizes > threshold)
    middles = ndimage.center_of_mass(sizes - threshold, runs, range(1, n_runs + 1))
    return (np.ravel(middles) + width + settling) * step_s


@torch.no_grad()
def at_latents(result: Result, latents: ArrayLike) -> Result:
    """A result with one frame for each of (N, latent_size) latents; (N,) will do for size 1."""
    motion, movie = _generator_of(result), result.movie
    values = np.array(latents, np.float32)
    if values.ndim == 1 and motion.latent_size == 1:
        values = values[:, None]
    if values.shape[1:] != (motion.latent_size,) or not (values.size and np.isfinite(values).all()):
        raise InputError(
            f"Give finite latents of shape (frames, {motion.latent_size}); "
            f"these have shape {values.shape}."
        )
    middle = torch.tensor([movie.n_frames / 2], device=movie.device)
    parts: dict[str, Any] = {
        "n_frames": len(values),
        "steps_per_frame": 1,
        "images": StaticImage(movie.images(middle)[0]),
        "motion": motion.with_latents(torch.from_numpy(values)),
        "shading": copy.deepcopy(movie.shading),
    }
    geometry = dataclasses.replace(result.encoded, n_frames=len(values), frame_s=None)
    return Result(Movie(**movie.settings() | parts).requires_grad_(False), geometry)


def breathing_phases(result: Result, n_phases: int, frames: Sequence[int] | None = None) -> Result:
    """`n_phases` frames from breathed out to breathed in, evenly spaced in the first latent.

    frames: those whose pose and depth of breath to take; by default the longest stretch without
        a bulk move.
    """
    if not isinstance(n_phases, Integral) or n_phases < 1:
        raise InputError(f"n_phases must be a whole number, 1 or more, not {n_phases!r}.")
    frames = _longest_still(result) if frames is None else frames
    if not len(frames) or not all(frame in range(len(result)) for frame in frames):
        raise InputError(f"frames must list frame numbers from 0 to {len(result) - 1}.")
    latents = latents_of(result)
    size = latents.shape[1]
    latents = latents.reshape(len(result), -1, size)[list(frames)].reshape(-1, size)
    centre = latents.mean(0)
    breath = latents[:, 0] - centre[0]
    direction = breath @ (latents - centre) / max(breath @ breath, 1e-12)
    depths = np.linspace(*np.percentile(breath, BREATH_PERCENTILES), n_phases)
    return at_latents(result, centre + depths[:, None] * direction)


def measure_latents(context: TraceContext) -> None:
    """Adds nothing for motion without latents."""
    if not isinstance(context.series.movie.motion, GeneratedFields):
        return None
    result, frame_s = Result(context.series.movie, context.geometry), context.geometry.frame_s
    if context.true_breathing is not None:
        breath = signals.per_frame(latents_of(result)[:, 0], len(result))
        context.record(
            latent_correlation=float(signals.correlation(breath, context.true_breathing))
        )
    if frame_s is None:
        return context.skip("bulk moves", "the frame time is unknown; give dataset.tr_s")
    moves_s = bulk_moves(result)
    context.record(n_bulk_moves=len(moves_s))
    if len(moves_s):
        log.info("The latents show bulk moves at %s s.", ", ".join(f"{s:.1f}" for s in moves_s))
        context.plot("Bulk moves", {"so far": _moves_before(result, moves_s)})
    return None


def _moves_before(result: Result, moves_s: np.ndarray) -> np.ndarray:
    """(frames,): how many moves came before each frame's middle."""
    assert result.geometry.frame_s is not None
    return np.searchsorted(moves_s, (np.arange(len(result)) + 0.5) * result.geometry.frame_s)


def _longest_still(result: Result) -> list[int]:
    if result.geometry.frame_s is None:
        return list(range(len(result)))
    poses = _moves_before(result, bulk_moves(result))
    return np.flatnonzero(poses == np.bincount(poses).argmax()).tolist()


def _generator_of(result: Result) -> GeneratedFields:
    if not isinstance(result.movie.motion, GeneratedFields):
        raise InputError("This result has no latents. Run method=moco_storm.")
    return result.movie.motion
