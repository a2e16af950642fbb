"""Breathing and heart signals, from images and from fields. Time is the first axis."""

from __future__ import annotations

import numpy as np
from scipy import interpolate, signal

BREATHING_BAND_HZ = (0.08, 0.7)
# The least share of a band's power that lies at a rhythm's own rate. Noise has far less.
RHYTHM_SHARE = 0.5


def correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Pearson's coefficient along the last axis; 0 where either is constant."""
    first, second = (
        values - values.mean(-1, keepdims=True, dtype=float) for values in (first, second)
    )
    norms = np.linalg.norm(first, axis=-1) * np.linalg.norm(second, axis=-1)
    return (first * second).sum(-1) / np.where(norms > 1e-20, norms, np.inf)


def per_frame(trace: np.ndarray, n_frames: int) -> np.ndarray:
    """The mean of a (readouts,) trace over each frame."""
    return np.reshape(trace[: len(trace) // n_frames * n_frames], (n_frames, -1)).mean(1)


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


def without_rigid(motion: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(frames, D, N) displacements at (D, N) points, less each frame's shift and small turn."""
    n_axes = len(points)
    modes = []
    for axis in range(n_axes):
        shift = np.zeros(points.shape)
        shift[axis] = 1
        modes.append(shift.ravel())
        for other in range(axis):
            turn = np.zeros(points.shape)
            turn[axis], turn[other] = points[other], -points[axis]
            modes.append(turn.ravel())
    flat = motion.reshape(len(motion), -1)
    return without(flat.T, np.array(modes)).T.reshape(motion.shape)


def without(values: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    """What is left of (N, ...) values after a least-squares fit of (count, N) regressors."""
    return values - regressors.T @ (np.linalg.pinv(regressors.T) @ values)


def principal_signal(series: np.ndarray) -> np.ndarray:
    """The strongest common time course of (frames, ...) values, as large as in those it moves."""
    flat = series.reshape(len(series), -1)
    flat = flat - flat.mean(0)
    course = np.linalg.eigh(flat @ flat.T)[1][:, -1]
    loads = course @ flat
    return course * np.percentile(np.abs(loads), 99) * np.sign(loads[np.abs(loads).argmax()])


def without_breathing(series: np.ndarray, breathing: np.ndarray) -> np.ndarray:
    """(frames, N) less all that follows the breath, whose harmonics reach the heart's band."""
    depth = (breathing - breathing.mean()) / (breathing.std() or 1)
    flow = np.gradient(depth)
    return without(series, np.array([depth**0, depth, depth**2, depth**3, flow, flow * depth]))


def spectrum(values: np.ndarray, frame_s: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in Hz and the amplitude at each, padded so that a peak is placed finely."""
    n_padded = 16 * len(values)
    taper = signal.windows.tukey(len(values), 0.5)
    amplitudes = np.abs(np.fft.rfft(signal.detrend(values) * taper, n_padded)) * 2 / taper.sum()
    return np.fft.rfftfreq(n_padded, frame_s), amplitudes


def peak_rate(
    values: np.ndarray, frame_s: float, band_hz: tuple[float, float]
) -> tuple[float, float]:
    """The strongest frequency in a band, in Hz, and the share of the band's power around it."""
    frequencies, amplitudes = spectrum(values, frame_s)
    power = amplitudes**2 * ((frequencies >= band_hz[0]) & (frequencies <= band_hz[1]))
    if not power.any():
        return float("nan"), 0.0
    peak = frequencies[power.argmax()]
    near = np.abs(frequencies - peak) <= max(0.08 * peak, 1 / (len(values) * frame_s))
    return float(peak), float(power[near].sum() / power.sum())


def band_pass(values: np.ndarray, frame_s: float, band_hz: tuple[float, float]) -> np.ndarray:
    """Keep a band of frequencies along the first axis."""
    n_padded = 4 * len(values)
    frequencies = np.fft.rfftfreq(n_padded, frame_s)
    transform = np.fft.rfft(values - values.mean(0), n_padded, axis=0)
    transform[(frequencies < band_hz[0]) | (frequencies > band_hz[1])] = 0
    return np.fft.irfft(transform, n_padded, axis=0)[: len(values)]
