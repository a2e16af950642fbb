"""Breathing and heart signals, from images and from fields. Time is the first axis."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import interpolate, ndimage, signal

from mocoexp.data.framing import frame_means

BREATHING_BAND_HZ = (0.08, 0.7)
# How many times its band's median power a rhythm has. Noise alone seldom reaches 12.
MIN_PROMINENCE = 16
DIP_HZ = 0.2
# A Gaussian this wide leaves a breath, and a tenth of a heartbeat.
BEAT_SMOOTHING_S = 0.3
VALUES_AT_ONCE = 2**19
# A breath rises by at least this fraction of the signal's usual range.
MIN_BREATH = 0.25


def correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Pearson's coefficient along the last axis; 0 where either is constant."""
    first, second = (
        values - values.mean(-1, keepdims=True, dtype=float) for values in (first, second)
    )
    norms = np.linalg.norm(first, axis=-1) * np.linalg.norm(second, axis=-1)
    return (first * second).sum(-1) / np.where(norms > 1e-20, norms, np.inf)


def per_frame(trace: np.ndarray, n_frames: int) -> np.ndarray:
    """The mean of a (readouts,) trace over each frame."""
    return frame_means(np.asarray(trace), n_frames)


def window_correlation(windows: np.ndarray, reference: int) -> np.ndarray:
    """MoCo-MSLR's signal: how alike a fixed window is in each frame and in a reference frame."""
    flat = windows.reshape(len(windows), -1)
    return correlation(flat, flat[reference])


def window_shift(windows: np.ndarray) -> np.ndarray:
    """How far the content of (frames, along, lines) windows has slid along, in voxels.

    It is the shift of the typical window that correlates best with each, so unlike
    `window_correlation` it is proportional to the motion.
    """
    n_along = windows.shape[1]
    along = np.arange(n_along)
    typical = interpolate.PchipInterpolator(along, np.median(windows, axis=0))
    shifts = np.linspace(-0.4, 0.4, 241) * n_along
    shifts = shifts[np.argsort(np.abs(shifts), kind="stable")]
    shifted = typical((along - shifts[:, None]).clip(0, n_along - 1)).reshape(len(shifts), -1)
    return np.array([shifts[correlation(shifted, window.ravel()).argmax()] for window in windows])


def breath_turns(depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices at which breaths start, and those at which they are fullest, in turn."""
    minimum = MIN_BREATH * np.ptp(np.percentile(depth, (5, 95)))
    if not minimum > 0:
        return np.zeros(0, int), np.zeros(0, int)
    found = signal.find_peaks(depth, prominence=minimum)[0]
    # Two tops of exactly one height, as a binned method gives, are both prominent.
    apart = [depth[a:b].min() <= depth[b] - minimum for a, b in itertools.pairwise(found)]
    peaks = found[[True, *apart][: len(found)]]
    edges = [0, *peaks, len(depth)] if len(peaks) else []
    troughs = np.array([a + depth[a:b].argmin() for a, b in itertools.pairwise(edges)], int)
    # At either end of the scan the lowest point may lie in mid breath.
    is_whole = (troughs > 0) & (troughs < len(depth) - 1)
    return troughs[is_whole | (depth[troughs] < np.percentile(depth, 5) + minimum / 2)], peaks


def without_rigid(motion: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(frames, D, N) displacements at (D, N) points, less each frame's shift and small rotation."""
    n_axes = len(points)
    modes = []
    for axis in range(n_axes):
        shift = np.zeros(points.shape)
        shift[axis] = 1
        modes.append(shift.ravel())
        for other in range(axis):
            rotation = np.zeros(points.shape)
            rotation[axis], rotation[other] = points[other], -points[axis]
            modes.append(rotation.ravel())
    flat = motion.reshape(len(motion), -1)
    return without(flat.T, np.array(modes)).T.reshape(motion.shape)


def without(values: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    """What is left of (N, ...) values after a least-squares fit of (count, N) regressors."""
    kind = np.result_type(values, np.float32)
    return values - regressors.T.astype(kind) @ (np.linalg.pinv(regressors.T).astype(kind) @ values)


def principal_signal(series: np.ndarray, smoothing: float = 0.0) -> np.ndarray:
    """The strongest common time course of (frames, ...) values, as large as in those it moves.

    smoothing: in frames. What is quicker than that has no say in which waveform is chosen.
    """
    flat = series.reshape(len(series), -1)
    flat = flat - flat.mean(0)
    slow = ndimage.gaussian_filter1d(flat, smoothing, 0) if smoothing > 1 else flat
    if len(flat) <= flat.shape[1]:
        pattern = np.linalg.eigh(slow @ slow.T)[1][:, -1] @ slow
    else:
        pattern = np.linalg.eigh(slow.T @ slow)[1][:, -1]
    waveform = flat @ pattern.astype(float)
    waveform /= np.linalg.norm(waveform) or 1
    loads = waveform @ flat
    return waveform * np.percentile(np.abs(loads), 99) * np.sign(loads[np.abs(loads).argmax()])


def without_breathing(series: np.ndarray, breathing: np.ndarray) -> np.ndarray:
    """(frames, N) less all that follows the breath, whose harmonics reach the heart's band."""
    depth = (breathing - breathing.mean()) / (breathing.std() or 1)
    flow = np.gradient(depth)
    return without(series, np.array([depth**n * by for n in range(4) for by in (1, flow)]))


def without_jumps(series: np.ndarray) -> np.ndarray:
    """(frames, N) with unusually large steps shrunk: a bulk move has power at every frequency."""
    steps = np.diff(series, axis=0, prepend=series[:1])
    sizes = np.linalg.norm(steps, axis=1, keepdims=True)
    limit = 3 * np.median(sizes)
    return np.cumsum(steps * (limit / np.maximum(sizes, limit or 1)) ** 2, axis=0)


def spectrum(
    values: np.ndarray, frame_s: float, padding: int = 16
) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in Hz, and the complex amplitude at each. Padding places a peak finely."""
    taper = signal.windows.tukey(len(values), 0.5)
    tapered = (signal.detrend(values, axis=0).T * (2 * taper / taper.sum())).T
    n_padded = padding * len(values)
    return np.fft.rfftfreq(n_padded, frame_s), np.fft.rfft(tapered, n_padded, axis=0)


def peak_rate(values: np.ndarray, frame_s: float, band_hz: tuple[float, float]) -> float:
    """The strongest frequency of (frames,) values in a band, in Hz."""
    frequencies, amplitudes = spectrum(values, frame_s)
    in_band = (frequencies >= band_hz[0]) & (frequencies <= band_hz[1])
    return float(frequencies[(np.abs(amplitudes) * in_band).argmax()])


def power_above(values: np.ndarray, frame_s: float, limit_hz: float) -> float:
    """The fraction of the power of (frames,) values that lies above a frequency."""
    frequencies, amplitudes = spectrum(values, frame_s, padding=1)
    power = np.abs(amplitudes) ** 2
    return float(power[frequencies > limit_hz].sum() / (power.sum() or 1))


@dataclass(frozen=True)
class Rhythm:
    """amplitudes: (N,) of each series at the rate. waveform: (frames,) of those that have it."""

    rate_hz: float
    amplitudes: np.ndarray
    waveform: np.ndarray


def find_rhythm(
    series: np.ndarray, frame_s: float, band_hz: tuple[float, float], min_amplitude: float
) -> Rhythm | None:
    """The rate in a band at which some of (frames, N) series swing; None if none stands out."""
    series = without_jumps(series)
    frequencies = spectrum(series[:, 0], frame_s, padding=4)[0]
    parts = np.array_split(series, -(-series.size // VALUES_AT_ONCE), axis=1)
    parts = [part for part in parts if part.size]
    # A sum would drown the few series that beat in the noise of all the others.
    power = np.max([np.abs(spectrum(part, frame_s, 4)[1]).max(1) for part in parts], 0) ** 2
    in_band = (frequencies >= band_hz[0]) & (frequencies <= band_hz[1])
    if not in_band.any():
        return None
    # What is left of breaths and moves falls with frequency: a rhythm also tops the dip before it.
    width = max(round(DIP_HZ / frequencies[1]), 8) | 1
    dips = ndimage.minimum_filter1d(power, width, origin=width // 2)
    stands_out = in_band & (power > MIN_PROMINENCE * np.median(power[in_band]))
    stands_out &= (power > 4 * dips) & (power == ndimage.maximum_filter1d(power, width))
    peak = int((power * stands_out).argmax())
    if not stands_out[peak] or power[peak] < min_amplitude**2:
        return None
    at_peak = np.concatenate([spectrum(part, frame_s, 4)[1][peak].copy() for part in parts])
    amplitudes = np.abs(at_peak)
    pattern = (at_peak / at_peak[amplitudes.argmax()]).real
    waveform = series @ pattern / (pattern @ pattern)
    near = (frequencies[peak] - frequencies[2], frequencies[peak] + frequencies[2])
    rate_hz = peak_rate(waveform, frame_s, near)
    # A heart beats all through the scan; the ringing of a bulk move does not.
    swing = np.diff(waveform) * np.exp(
        2j * np.pi * rate_hz * frame_s * np.arange(len(waveform) - 1)
    )
    thirds = [abs(third.mean()) for third in np.array_split(swing, 3)]
    return Rhythm(rate_hz, amplitudes, waveform) if min(thirds) > 0.3 * max(thirds) else None


def band_pass(values: np.ndarray, frame_s: float, band_hz: tuple[float, float]) -> np.ndarray:
    """Keep a band of frequencies along the first axis."""
    n_padded = 4 * len(values)
    frequencies = np.fft.rfftfreq(n_padded, frame_s)
    transform = np.fft.rfft(values - values.mean(0), n_padded, axis=0)
    transform[(frequencies < band_hz[0]) | (frequencies > band_hz[1])] = 0
    return np.fft.irfft(transform, n_padded, axis=0)[: len(values)]
