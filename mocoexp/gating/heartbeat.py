"""The heart's triggers, from an ECG or pulse trace or from a navigator, and its phase."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, signal

from mocoexp.errors import InputError
from mocoexp.gating.navigators import Traces

FEWEST_BEATS = 3
# The heart's rate stays within this share of its mean.
RATE_SPREAD = 0.25
# Its peak in the spectrum must be this many times the level around it.
CLEAR_PEAK = 8.0
BREATH_POWERS = 4


def no_heartbeat(reason: str) -> InputError:
    return InputError(
        f"No heartbeat was found in this scan: {reason}. Check dataset.tr_s and "
        "stage.navigator.heart_band_hz, supply an ECG or pulse trace, or set "
        "stage.navigator.heart_bins=1."
    )


def triggers_of_trace(since_trigger_s: np.ndarray) -> np.ndarray:
    """The triggers' places in readouts, from the time since the last one at each readout."""
    steps = np.diff(since_trigger_s.astype(float))
    after = 1 + np.flatnonzero(steps < 0)
    if len(after) < FEWEST_BEATS or not (steps > 0).any():
        raise no_heartbeat(f"its trace has {len(after)} triggers")
    return after - (since_trigger_s[after] / steps[steps >= 0].mean()).clip(0, 1)


def triggers_of_navigator(
    traces: Traces, tr_s: float, band_hz: Sequence[float], breath: np.ndarray | None
) -> np.ndarray:
    """The places, in readouts, at which the strongest rhythm within the band peaks in brightness.

    breath: (readouts,) a breathing signal. All that follows it is removed first, since the
        overtones of a breath reach into the heart's band.
    """
    rate = 1 / (tr_s * (traces.readouts[1] - traces.readouts[0]))
    low, high = band_hz[0], min(band_hz[1], rate / 2.5)
    if high < 1.5 * low:
        raise no_heartbeat(f"its navigator has only {rate:.2g} points a second")
    if len(traces.values) < 2 * FEWEST_BEATS * rate / low:
        raise no_heartbeat(f"it lasts only {len(traces.values) / rate:.2g} s")
    values = signal.detrend(traces.values, axis=0)
    if breath is not None:
        depth = np.interp(traces.readouts, np.arange(len(breath)), breath)
        powers = np.polynomial.polynomial.polyvander(depth, BREATH_POWERS)
        design = np.concatenate([powers, powers * np.gradient(depth)[:, None]], 1)
        values = values - design @ np.linalg.lstsq(design, values, rcond=None)[0]
    rates = np.fft.fftfreq(2 * len(values), 1 / rate)
    spectra = np.fft.fft(values, len(rates), axis=0)
    # What is left of the breath falls steeply with the rate, so a peak is judged by its flanks.
    power = ndimage.gaussian_filter1d((np.abs(spectra) ** 2).sum(1), max(1, 0.02 / rates[1]))
    level = ndimage.median_filter(power, int(0.8 / rates[1]) | 1).clip(1e-300)
    is_clear = (rates >= low) & (rates <= high) & (power > CLEAR_PEAK * level)
    if not is_clear.any():
        raise no_heartbeat(f"its navigator has no clear rhythm from {low:g} to {high:.2g} Hz")
    heart_hz = rates[(power * is_clear).argmax()]
    gain = np.exp(-(((rates / heart_hz - 1) / RATE_SPREAD) ** 4))
    waves = np.fft.ifft(spectra * gain[:, None], axis=0)[: len(values)]
    mixture = np.linalg.eigh(waves.real.T @ waves.real)[1][:, -1]
    wave = waves @ (mixture if mixture @ traces.brightness >= 0 else -mixture)
    cycles = np.maximum.accumulate(np.unwrap(np.angle(wave))) / (2 * np.pi)
    return np.interp(np.arange(np.ceil(cycles[0]), cycles[-1]), cycles, traces.readouts)


def regular_beats(triggers: np.ndarray, n_readouts: int, tolerance: float) -> np.ndarray:
    """(readouts,) False in a beat whose length is further than that share from the median."""
    lengths = np.diff(triggers) / np.median(np.diff(triggers))
    readouts = np.arange(n_readouts)
    is_regular = np.concatenate([[True], np.abs(lengths - 1) <= tolerance, [True]])
    # Before the first trigger and after the last, the phase is known for one beat at most.
    margin = (1 + tolerance) * np.median(np.diff(triggers))
    is_near = (readouts > triggers[0] - margin) & (readouts < triggers[-1] + margin)
    return is_regular[np.searchsorted(triggers, readouts, "right")] & is_near
