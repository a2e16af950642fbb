"""The signal's level over time, so that a change of contrast is not taken for a scanner's error."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mocoexp.prepare.kspace_files import KspaceFiles

N_NEIGHBOURS = 7  # readouts in a row, whose median hardly depends on their directions
ECHO_RADIUS = 1.5  # cycles per field of view
# The highest level over the lowest. Motion, delays and a body's shape change it by less.
MIN_RANGE, MIN_NORM_RANGE = 1.5, 1.3
BAND = 1.6  # between levels whose contrast is taken to be alike
MIN_ALIKE = 64
MIN_GAIN = 0.02


class Levels(NamedTuple):
    """gains: (R,), negative while the signal is inverted. is_alike: (R,) of the usual contrast."""

    gains: np.ndarray
    is_alike: np.ndarray


def find_levels(
    files: KspaceFiles, readouts: np.ndarray, chosen: np.ndarray, radii: np.ndarray
) -> Levels:
    """Of the R `chosen` among `readouts`, which all cross one place in k-space.

    radii: (R, samples), the distance from that place.
    """
    if len(readouts) < 2 * N_NEIGHBOURS:
        return Levels(np.ones(len(chosen)), np.ones(len(chosen), bool))
    around = np.searchsorted(readouts, chosen)[:, None] + np.arange(N_NEIGHBOURS)
    around = (around - N_NEIGHBOURS // 2).clip(0, len(readouts) - 1)
    wanted, which = np.unique(readouts[around], return_inverse=True)
    columns = np.flatnonzero((radii <= radii.min() + ECHO_RADIUS).any(0))
    echoes = files.read(wanted, slice(columns[0], columns[-1] + 1)).reshape(len(wanted), -1)
    norms = np.linalg.norm(echoes.astype(np.complex128), axis=1)
    # One readout with a spike must not set the pattern.
    capped = echoes / np.maximum(norms, np.percentile(norms, 90) or 1.0)[:, None]
    pattern = np.linalg.eigh(capped.conj().T @ capped).eigenvectors[:, -1]
    gains, norms = (
        np.median(values[which.reshape(around.shape)], 1)
        for values in (_without_drift(echoes @ pattern), norms)
    )
    is_steady = gains.min() * gains.max() > 0 and np.ptp(np.log(np.abs(gains))) < np.log(MIN_RANGE)
    if is_steady or norms.max() <= MIN_NORM_RANGE * norms.min() or not gains.any():
        return Levels(np.ones(len(chosen)), np.ones(len(chosen), bool))
    is_alike = _usual(gains)
    gains = gains / gains[is_alike][np.abs(gains[is_alike]).argmax()]
    return Levels(np.copysign(np.abs(gains).clip(MIN_GAIN), gains), is_alike)


def _without_drift(levels: np.ndarray) -> np.ndarray:
    """Complex levels as real ones. Their squares show the drift of phase, and no inversion."""
    parts = np.array_split(np.arange(len(levels)), min(16, len(levels)))
    sums = [(np.abs(levels[part]) * np.exp(2j * np.angle(levels[part]))).sum() for part in parts]
    phases = np.unwrap(np.angle(sums)) / 2
    drift = np.interp(np.arange(len(levels)), [part.mean() for part in parts], phases)
    return np.copysign(np.abs(levels), (levels * np.exp(-1j * drift)).real)


def _usual(gains: np.ndarray) -> np.ndarray:
    """The band of levels that holds the most signal, widened until a fit has enough readouts."""
    ratios = gains / gains[gains != 0, None]
    for band in BAND ** np.arange(1, 8):
        bands = (ratios <= 1) & (ratios * band >= 1)
        is_alike = bands[(bands @ np.abs(gains)).argmax()]
        if is_alike.sum() >= min(MIN_ALIKE, len(gains) / 2):
            break
    return np.asarray(is_alike)
