"""From a navigator's channels to one breathing signal, and the stretches of bulk motion."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

from mocoexp.errors import InputError
from mocoexp.gating.navigators import Traces

TYPICAL_BREATH_S = 4.0
ANALYSIS_RATE_HZ = 12.0
FEWEST_POINTS = 16
CLEAR_OF_NOISE = 4.0  # standard deviations; the peaks of filtered noise stand out by about 2
CLEAR_SKEW = 0.1


class Respiration(NamedTuple):
    """signal: (readouts,), 0 at the end of exhalation and 1 at the top of a typical breath.

    exhales: the readout numbers at which breaths end. is_still: (readouts,), False where bulk
    motion has moved the body from its main pose.
    """

    signal: np.ndarray
    exhales: np.ndarray
    is_still: np.ndarray

    def advanced(self, n_readouts: float) -> Respiration:
        """The same breaths, that many readouts earlier."""
        readouts = np.arange(len(self.signal))
        shifted = np.interp(readouts + n_readouts, readouts, self.signal)
        return Respiration(shifted, self.exhales - n_readouts, self.is_still)


def no_breathing(reason: str) -> InputError:
    return InputError(
        f"No breathing was found in this scan: {reason}. A binned method needs at least two "
        "breaths. Check dataset.tr_s and stage.navigator.band_hz, try another "
        "stage.navigator.source (time bins by the clock), or use a method without bins."
    )


def guess_tr_s(traces: Traces) -> float:
    """The time between readouts that would make the strongest rhythm a typical breath."""
    n_points = len(traces.values)
    if n_points < 2 * FEWEST_POINTS:
        raise no_breathing(f"its navigator has only {n_points} points")
    rates, power = signal.periodogram(traces.values, 1, "hann", 4 * n_points, "linear", axis=0)
    # Drift and bulk motion pile up at the lowest rates.
    strength = ndimage.gaussian_filter1d(power.sum(1) * rates, 4)
    strength *= (rates * n_points >= 2.5) & (rates <= 1 / 10)
    step = traces.readouts[1] - traces.readouts[0]
    return float(TYPICAL_BREATH_S * max(rates[strength.argmax()], 1 / n_points) / step)


def find_respiration(
    traces: Traces,
    n_readouts: int,
    tr_s: float,
    band_hz: Sequence[float],
    cluster: float,
    flip: bool,
    bulk_threshold: float | None,
) -> Respiration:
    """Filter the channels, combine those that agree, orient the result and level its baseline.

    cluster: the correlation above which two channels count as showing the same motion.
    flip: invert the automatic sign.
    bulk_threshold: the shift between exhalations, in depths of a breath, that is bulk motion.
    """
    low, high = band_hz
    if len(traces.values) < FEWEST_POINTS:
        raise no_breathing(f"its navigator has only {len(traces.values)} points")
    rate = 1 / (tr_s * (traces.readouts[1] - traces.readouts[0]))
    run = max(1, int(rate / max(ANALYSIS_RATE_HZ, 4 * high)))
    traces, rate = traces.averaged(run), rate / run
    duration = n_readouts * tr_s
    if duration < 2 / high or len(traces.values) < FEWEST_POINTS:
        raise no_breathing(f"it lasts only {duration:.2g} s")
    high = min(high, rate / 3)
    if high <= low:
        raise no_breathing(f"its navigator has only {rate:.2g} points a second")

    smooth = _low_pass(traces.values, high / rate)
    mixture = _cluster_channels(smooth - _low_pass(traces.values, low / rate), cluster)
    wave = smooth @ mixture
    if _is_upside_down(wave, rate / low, float(mixture @ traces.brightness)) != flip:
        wave = -wave
    wave -= _baseline(wave, rate / low)

    least = 0.25 * np.percentile(wave, 95)
    tops, found = signal.find_peaks(np.pad(wave, 1), prominence=least)
    tops -= 1
    if len(tops) < max(2, duration * low / 2):
        raise no_breathing(f"it shows {len(tops)} rises and falls in {duration:.0f} s")
    depth = float(np.median(found["prominences"]))
    noise = _noise_in_band(traces.values @ mixture, high / rate)
    # The fewer the peaks, and the shorter the sample of noise, the more chance can do.
    if depth < max(CLEAR_OF_NOISE * (1 + 2 / len(tops)) * noise, traces.faintest):
        raise no_breathing("its navigator is flat, or no more than noise")
    if np.median(np.diff(tops)) < rate / band_hz[1]:
        raise no_breathing(f"its rhythm is faster than {band_hz[1]} Hz")

    edges = [0, *tops, len(wave)]
    troughs = np.array([_middle_of_trough(wave, a, b, depth) for a, b in pairwise(edges)])
    troughs = np.unique(troughs[wave[troughs] < depth / 2])
    is_still = np.ones(len(wave))
    if bulk_threshold is not None and len(troughs) > 2:
        is_still = _main_pose(smooth, tops, troughs, bulk_threshold)
    readouts = np.arange(n_readouts)
    return Respiration(
        np.interp(readouts, traces.readouts, wave / depth),
        traces.readouts[troughs],
        np.interp(readouts, traces.readouts, is_still) > 0.5,
    )


def _low_pass(values: np.ndarray, cutoff: float) -> np.ndarray:
    """A zero-phase Butterworth filter with mirrored ends; `cutoff` is in cycles per point."""
    rates = np.arange(len(values)) / (2 * len(values))
    gain = 1 / (1 + (rates / cutoff) ** 8)
    return fft.idct(fft.dct(values, axis=0) * gain[:, None], axis=0)


def _cluster_channels(band: np.ndarray, threshold: float) -> np.ndarray:
    """Unit weights that add up, with their signs, the strongest group of correlated channels."""
    covariance = band.T @ band
    spread = np.sqrt(covariance.diagonal()).clip(1e-30)
    agrees = np.abs(covariance) >= threshold * np.outer(spread, spread)
    members = agrees[(agrees @ spread**2).argmax()] | (not agrees.any())
    mixture = np.zeros(len(spread))
    mixture[members] = np.linalg.eigh(covariance[np.ix_(members, members)])[1][:, -1]
    return mixture


def _is_upside_down(wave: np.ndarray, longest: float, brightness: float) -> bool:
    """People rest longest at the end of exhalation; failing that, inhaled air gives less signal."""
    swing = wave - ndimage.median_filter(wave, int(longest) | 1, mode="reflect")
    lower, middle, upper = np.percentile(swing, [8, 50, 92])
    skew = (upper + lower - 2 * middle) / max(upper - lower, 1e-30)
    return bool(skew < 0 if abs(skew) > CLEAR_SKEW else brightness > 0)


def _baseline(wave: np.ndarray, longest: float) -> np.ndarray:
    """The level of the exhalations; it follows drift and steps, but not breaths."""
    return ndimage.grey_opening(wave, max(3, int(0.7 * longest)), mode="reflect")


def _noise_in_band(raw: np.ndarray, cutoff: float) -> float:
    """The deviation that white noise keeps after the filter, judged from above the band."""
    rates, power = signal.periodogram(raw, window="hann")
    return float(np.sqrt(np.median(power[rates > cutoff]) / np.log(2) * cutoff))


def _middle_of_trough(wave: np.ndarray, start: int, stop: int, depth: float) -> int:
    """Exhalations are flat, so the lowest point alone would be placed by noise."""
    stretch = wave[start : max(stop, start + 1)]
    return start + int(np.median(np.flatnonzero(stretch <= stretch.min() + 0.1 * depth)))


def _main_pose(
    channels: np.ndarray, tops: np.ndarray, troughs: np.ndarray, threshold: float
) -> np.ndarray:
    """1 at the points whose breath starts and ends in the pose that the body holds longest.

    Breathing returns all channels to the same values at each exhalation; a bulk move does not.
    """
    rest = channels[troughs]
    nearest = troughs[np.abs(tops[:, None] - troughs).argmin(1)]
    swing = np.median(channels[tops] - channels[nearest], 0)
    depth = max(float(np.linalg.norm(swing)), 1e-30)
    # An exhalation that is less complete than the last moves the channels along the swing.
    shifts = np.diff(rest, axis=0)
    along = np.clip(shifts @ swing / depth**2, -0.5, 0.5)
    jumps = np.linalg.norm(shifts - along[:, None] * swing, axis=1) / depth
    is_move = (jumps > threshold) & (jumps > 3 * np.percentile(jumps, 25))
    pose = np.concatenate([[0], np.cumsum(is_move)])
    main = np.bincount(pose).argmax()
    apart = np.linalg.norm(rest[:, None] - rest[pose == main], axis=-1).min(1) / depth
    is_main = np.isin(pose, pose[apart < threshold])
    after = np.searchsorted(troughs, np.arange(len(channels)))
    return (is_main[(after - 1).clip(0)] & is_main[after.clip(max=len(troughs) - 1)]).astype(float)
