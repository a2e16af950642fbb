"""Any result as one mean breath, or one mean heartbeat.

Times are in frames. A phase runs from 0 to 1 through a cycle, and is NaN outside whole cycles.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import interpolate, ndimage, signal

from mocoexp.analysis import signals
from mocoexp.analysis.gathering.series import MovieFrames
from mocoexp.analysis.options import Cycle
from mocoexp.errors import InputError
from mocoexp.models.movie import Movie
from mocoexp.models.result import Result
from mocoexp.models.schedule import shown_states
from mocoexp.models.states import StateImages
from mocoexp.operators.grids import resize_fourier

# Cycles outside these multiples of the median length are left out: ectopic beats, missed triggers
# and pauses.
USUAL_LENGTHS = {"breath": (0.5, 2.0), "heartbeat": (0.7, 1.4)}
MIN_INSTANTS = 3
BELT_SMOOTHING_S = 0.15
UPSAMPLING = 8


@dataclass(frozen=True)
class Timing:
    """marks: when each cycle passes the phase `mark_phase`. source: what they were taken from."""

    marks: np.ndarray
    mark_phase: float
    source: str


@dataclass(frozen=True)
class MeanCycle:
    """result: with one frame for each phase. caption: how it was made."""

    result: Result
    caption: str


def mean_cycle(
    series: MovieFrames, cycle: Cycle, n_phases: int, traces: Mapping[str, np.ndarray]
) -> MeanCycle:
    """traces: as in `Measurements`. If it cannot, `InputError` holds a clause that says why."""
    movie, geometry = series.movie, series.geometry
    timing = (_breaths if cycle == "breath" else _beats)(series, traces)
    lengths = np.diff(timing.marks)
    if not len(lengths):
        raise InputError(f"{timing.source} holds no whole {cycle}")
    shortest, longest = np.multiply(USUAL_LENGTHS[cycle], np.median(lengths))
    is_usual = (lengths >= shortest) & (lengths <= longest)
    if not is_usual.any():
        raise InputError(f"the {cycle}s of {timing.source} have no usual length")
    times, groups = _instants(series)
    if (length := lengths[is_usual].mean()) * len(times) / series.n_frames < MIN_INSTANTS:
        raise InputError(f"a {cycle} lasts only {length:.1f} frames; lower dataset.frame_s")
    count = np.interp(times, timing.marks, np.arange(len(timing.marks)), -1, -1)
    is_used = (count >= 0) & is_usual[count.astype(int).clip(0, len(lengths) - 1)]
    depth = None
    if cycle == "heartbeat" and (breath := _breath_of(series, traces)) is not None:
        # The mean over a beat removes what the heart adds to the signal.
        per_beat = max(1, round(length * len(times) / series.n_frames))
        depth = ndimage.uniform_filter1d(_at(breath, series.n_frames, times), per_beat)
        is_used &= _is_at_rest(depth, depth[is_used])

    images = torch.empty(n_phases, *geometry.matrix, dtype=torch.complex64)
    for phase in range(n_phases):
        apart = np.abs((count + timing.mark_phase - phase / n_phases + 0.5) % 1 - 0.5)
        weights = 1.0 * (is_used & (apart <= max(0.5 / n_phases, apart[is_used].min())))
        weights /= weights.sum()
        if depth is not None:
            weights = _at_one_depth(weights, depth, depth[is_used])
        mean = _mean_image(movie, times, groups, weights)
        images[phase] = resize_fourier(mean, geometry.matrix, geometry.reach)
    phase_s = geometry.frame_s and float(geometry.frame_s * length / n_phases)
    frames = Movie(n_phases, StateImages(images, torch.arange(n_phases))).requires_grad_(False)
    n_cycles = int(is_usual.sum())
    caption = f"The mean of {n_cycles} {cycle}{'s' * (n_cycles > 1)}, timed by {timing.source}."
    if depth is not None:
        caption += " It shows the body where the breath rests longest."
    if cycle == "heartbeat" and "beat" not in traces and movie.schedule is None:
        caption += " No beat stands out in this result, so it may show too little of the heart's."
    return MeanCycle(Result(frames, replace(geometry, n_frames=n_phases, frame_s=phase_s)), caption)


def _breath_of(series: MovieFrames, traces: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """A signal over the frames' span that rises on a breath in: the belt, or else the result's."""
    belt, own, frame_s = traces.get("belt"), traces.get("breath"), series.geometry.frame_s
    if belt is None:
        return own
    per_frame = len(belt) / series.n_frames
    width = per_frame * (BELT_SMOOTHING_S / frame_s if frame_s else 0.3)
    belt = belt - belt.mean(dtype=float)
    depth = ndimage.gaussian_filter1d(belt, width, mode="nearest")
    # Belts have no agreed sign. People rest longest after breathing out.
    agreement = np.sum(depth**3)
    if own is not None:
        with_own = signals.correlation(signals.per_frame(depth, series.n_frames), own)
        agreement = with_own if abs(with_own) > 0.7 else agreement
    return np.copysign(1, agreement) * depth


def _breaths(series: MovieFrames, traces: Mapping[str, np.ndarray]) -> Timing:
    """The top of a breath is sharper than the rest between two, so it marks the middle."""
    if (breath := _breath_of(series, traces)) is None:
        raise InputError("the scan has no belt, and no breath is seen in the result")
    times = np.arange(UPSAMPLING * series.n_frames) / UPSAMPLING
    depth = _at(breath, series.n_frames, times)
    if frame_s := series.geometry.frame_s:
        depth = ndimage.gaussian_filter1d(depth, UPSAMPLING * signals.BEAT_SMOOTHING_S / frame_s)
    source = "the belt" if "belt" in traces else "the result's own breathing"
    return Timing(times[signals.breath_turns(depth)[1]], 0.5, source)


def _beats(series: MovieFrames, traces: Mapping[str, np.ndarray]) -> Timing:
    frame_s, since_s = series.geometry.frame_s, traces.get("ecg_s")
    if since_s is not None and len(after := np.flatnonzero(np.diff(since_s) < 0) + 1) > 1:
        per_frame = len(since_s) / series.n_frames
        marks = (after + 0.5) / per_frame - (since_s[after] / frame_s if frame_s else 0)
        return Timing(np.maximum.accumulate(marks), 0.0, "the ECG or pulse trace")
    if (beat := traces.get("beat")) is None:
        raise InputError("the scan has no ECG or pulse trace, and no beat is seen in the result")
    turns = np.maximum.accumulate(np.unwrap(np.angle(signal.hilbert(beat)))) / (2 * np.pi)
    whole = np.arange(np.ceil(turns[0]), turns[-1])
    source = "the result's own beat, which does not tell systole from diastole"
    return Timing(np.interp(whole, turns, np.arange(len(beat)) + 0.5), 0.0, source)


def _at(values: np.ndarray, n_frames: int, times: np.ndarray) -> np.ndarray:
    """Values that span the frames evenly, at any times."""
    middles = (np.arange(len(values)) + 0.5) * n_frames / len(values)
    return interpolate.CubicSpline(middles, values)(times.clip(middles[0], middles[-1]))


def _instants(series: MovieFrames) -> tuple[np.ndarray, np.ndarray]:
    """Every time that the movie resolves, and a number that those with one image share."""
    if (schedule := series.movie.schedule) is None:
        times = series.instants().cpu().numpy().astype(float)
        return times, np.arange(len(times))
    states = shown_states(schedule).flatten().cpu().numpy()
    return (np.arange(len(states)) + 0.5) / schedule.shape[1], states


def _is_at_rest(depth: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Whether each depth lies in the narrowest range that holds half of the used ones."""
    ordered, half = np.sort(used), len(used) // 2
    start = (ordered[half:] - ordered[: len(used) - half]).argmin()
    return (depth >= ordered[start]) & (depth <= ordered[start + half])


def _at_one_depth(weights: np.ndarray, depth: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Weights whose mean breath is that of all phases, or else the chest would sway."""
    offsets = depth - weights @ depth
    spread = weights @ offsets**2 + 0.05 * used.var() + 1e-12
    return weights * (1 + offsets * (used.mean() - weights @ depth) / spread)


def _mean_image(
    movie: Movie, times: np.ndarray, groups: np.ndarray, weights: np.ndarray
) -> torch.Tensor:
    """The mean image, warped by the mean field: so unequal breaths and moves do not blur it."""
    totals = np.bincount(groups, weights)
    present, firsts = np.unique(groups, return_index=True)
    at = torch.tensor(times[firsts], dtype=torch.float32, device=movie.device)[:, None]
    parts = [(time, float(totals[g])) for time, g in zip(at, present, strict=True) if totals[g]]
    images = sum(weight * movie.images(time) for time, weight in parts)
    motion = movie.motion
    fields = None if motion is None else sum(weight * motion(time) for time, weight in parts)
    return movie.render(images, fields, parts[len(parts) // 2][0])[0]  # type: ignore[arg-type]
