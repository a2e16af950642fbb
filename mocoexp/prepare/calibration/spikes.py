"""Spikes: sparks that put a burst of false signal into a few samples of one readout."""

from __future__ import annotations

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from mocoexp.prepare.kspace_files import KspaceStream
from mocoexp.prepare.rows import chunks

# How many times its neighbours' power a spike has: along its readout, and in other readouts.
OVER_READOUT, OVER_OTHERS = 40.0, 15.0
WINDOW = 8  # samples to either side
NEARBY = 1.5  # cycles per field of view
MAX_SUSPECTS = 5000
N_OTHERS = 48
# Of the largest sample's. Less is rounding error, or too weak to be seen.
MIN_POWER = 1e-6


def find_spikes(files: KspaceStream, trajectory: np.ndarray, has_weight: np.ndarray) -> np.ndarray:
    """(readouts, samples), True in a spike. Held-out readouts are judged, but are no neighbours.

    The body's signal is smooth along a readout, or else it shows in other readouts too, at the same
    place in k-space or at the opposite one. A spike is neither.
    """
    is_spike = np.zeros(has_weight.shape, bool)
    if has_weight.shape[1] < 2 * WINDOW:
        return is_spike
    roughness, peak = np.zeros(has_weight.shape, np.float32), 0.0
    for rows, kspace in files.stream():
        roughness[rows] = _roughness(kspace) * ndimage.minimum_filter1d(has_weight[rows], 3)
        peak = max(peak, float(np.abs(kspace[files.fitted[rows]]).max(initial=0)) ** 2)
    is_neighbour = has_weight & files.fitted[:, None]
    readouts, samples, levels = _suspects(roughness, MIN_POWER * peak)
    if len(readouts):
        others = _level_of_others(roughness, trajectory, is_neighbour, readouts, samples)
        for readout, sample, level in zip(
            readouts, samples, np.maximum(levels, others), strict=True
        ):
            if roughness[readout, sample] > OVER_OTHERS * level:
                is_spike[readout, max(sample - 1, 0) : sample + 2] = True
    return is_spike & has_weight


def _roughness(kspace: np.ndarray) -> np.ndarray:
    """(readouts, samples): the power of the second difference; zero at the ends."""
    bends = np.diff(kspace, 2)
    return np.pad(np.square(bends.real).sum(1) + np.square(bends.imag).sum(1), ((0, 0), (1, 1)))


def _suspects(roughness: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The readout and sample of each that stands far above its surroundings, and their level."""
    # Most readouts are cleared by a cheap test, against the calmer of a sample's two sides.
    found = []
    for rows in chunks(len(roughness), 16 * roughness.shape[1]):
        padded = np.pad(roughness[rows], ((0, 0), (WINDOW, WINDOW)), mode="reflect")
        calm = np.minimum(padded[:, WINDOW - 4 : -WINDOW - 4], padded[:, WINDOW + 4 : 4 - WINDOW])
        readouts, samples = np.nonzero(
            roughness[rows] > np.maximum(OVER_READOUT / 2 * calm, threshold)
        )
        around = padded[readouts[:, None], samples[:, None] + np.arange(2 * WINDOW + 1)]
        # Beside unused samples and padding, the level is unknown.
        levels = np.median(np.where(around > 0, around, np.inf), 1)
        is_high = around[:, WINDOW] > OVER_READOUT * levels
        found.append((readouts[is_high] + rows.start, samples[is_high], levels[is_high]))
    readouts, samples, levels = map(np.concatenate, zip(*found, strict=True))
    highest = np.argsort(levels / roughness[readouts, samples], kind="stable")[:MAX_SUSPECTS]
    return readouts[highest], samples[highest], levels[highest]


def _level_of_others(
    roughness: np.ndarray,
    trajectory: np.ndarray,
    is_neighbour: np.ndarray,
    readouts: np.ndarray,
    samples: np.ndarray,
) -> np.ndarray:
    """For each suspect, a high level among other readouts near its place or the opposite one."""
    places = trajectory[readouts, samples]
    both = KDTree(np.concatenate([places, -places]))
    is_near = np.zeros_like(is_neighbour)
    for rows in chunks(len(trajectory), 8 * trajectory[0].nbytes):
        distances = both.query(trajectory[rows], distance_upper_bound=NEARBY)[0]
        is_near[rows] = np.isfinite(distances) & is_neighbour[rows]
    if not is_near.any():
        return np.zeros(len(readouts))
    owners, values = np.append(np.nonzero(is_near)[0], -1), np.append(roughness[is_near], 0)
    near = KDTree(trajectory[is_near]).query(both.data, N_OTHERS, distance_upper_bound=NEARBY)[1]
    levels = np.zeros(len(near))
    for index, (found, readout) in enumerate(zip(near, np.tile(readouts, 2), strict=True)):
        others = np.setdiff1d(owners[found], [-1, readout])
        highest = np.sort([values[found[owners[found] == other]].max() for other in others])
        # Of several readouts, one may have a spike of its own.
        levels[index] = highest[-1 - (len(others) + 3) // 5] if len(others) else 0
        is_far_side = index >= len(places) and np.linalg.norm(both.data[index]) > 2 * NEARBY
        if is_far_side:
            levels[index] = values[found[owners[found] == readout]].max(initial=levels[index])
    return levels.reshape(2, -1).max(0)
