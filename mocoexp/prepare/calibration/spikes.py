"""Spikes: sparks that put a burst of false signal into a few samples of one readout."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from mocoexp.prepare.kspace_files import KspaceStream
from mocoexp.prepare.rows import chunks

# How many times its neighbours' power a spike has: along its readout, and in other readouts.
OVER_READOUT, OVER_OTHERS = 40.0, 15.0
WINDOW = 8  # samples to either side
# In cycles per field of view. Samples within CLOSE of each other see the same peak of the body.
NEARBY, CLOSE, ECHO_RADIUS = 1.5, 0.55, 3.0
OVERSAMPLED_STEP = 0.75
MIN_ALIKE = 1 / 6  # of a suspect's echo. A fainter readout could not show the same peak.
OVER_OTHERS_TO_REPORT = 100.0
MAX_SUSPECTS = 5000
N_OTHERS = 48
# Of the largest sample's. Less is rounding error, or too weak to be seen.
MIN_POWER = 1e-6


class Spikes(NamedTuple):
    """is_proven: (readouts, samples). unproven: (readout, sample) of untested lone peaks."""

    is_proven: np.ndarray
    unproven: list[tuple[int, int]]


def find_spikes(files: KspaceStream, trajectory: np.ndarray, has_weight: np.ndarray) -> Spikes:
    """Held-out readouts are judged, but are no neighbours.

    The body's signal is smooth along a readout, or else it shows in other readouts too, at the same
    place in k-space or at the opposite one. A spike is neither. That proves it only where the place
    was measured twice: by another readout or, away from the echo, by oversampling.
    """
    spikes = Spikes(np.zeros(has_weight.shape, bool), [])
    if has_weight.shape[1] < 2 * WINDOW:
        return spikes
    is_neighbour = has_weight & files.fitted[:, None]
    roughness, peak = np.zeros(has_weight.shape, np.float32), 0.0
    strengths, tops = np.zeros(len(roughness)), np.zeros(len(roughness), int)
    for rows, kspace in files.stream():
        roughness[rows] = _roughness(kspace) * ndimage.minimum_filter1d(has_weight[rows], 3)
        power = _power(kspace) * has_weight[rows]
        peak = max(peak, float(power[files.fitted[rows]].max(initial=0)))
        # An echo has flanks, and a spike has none.
        flanks = np.minimum(power[:, 4:], power[:, :-4])
        strengths[rows], tops[rows] = flanks.max(1), flanks.argmax(1) + 2
    readouts, samples = _suspects(roughness, MIN_POWER * peak)
    if not len(readouts):
        return spikes
    places, heights = trajectory[readouts, samples], roughness[readouts, samples]
    others, is_twice = _others(roughness, trajectory, is_neighbour, readouts, samples, strengths)
    # The echo of a body that fills the field of view is one sample wide, and need not lie at 0.
    strongest = (strengths * files.fitted).argmax()
    echoes = np.stack([trajectory[strongest, tops[strongest]], 0 * places[0]])
    is_apart = np.linalg.norm(places[:, None] - echoes, axis=-1).min(1) > ECHO_RADIUS
    steps = np.linalg.norm(places - trajectory[readouts, samples - 1], axis=-1)
    is_tested = is_twice | (is_apart & (steps < OVERSAMPLED_STEP))
    is_proven = is_tested & (heights > OVER_OTHERS * others)
    for offset in (-1, 0, 1):
        spikes.is_proven[readouts[is_proven], samples[is_proven] + offset] = True
    is_lone = is_apart & ~spikes.is_proven[readouts, samples]
    is_lone &= (heights > OVER_OTHERS_TO_REPORT * others) & is_neighbour[readouts, samples]
    lone, firsts = np.unique(readouts[is_lone], return_index=True)
    unproven = zip(lone.tolist(), samples[is_lone][firsts].tolist(), strict=True)
    return Spikes(spikes.is_proven & has_weight, [*unproven])


def _power(kspace: np.ndarray) -> np.ndarray:
    return np.asarray(np.square(kspace.real).sum(1) + np.square(kspace.imag).sum(1))


def _roughness(kspace: np.ndarray) -> np.ndarray:
    """(readouts, samples): the power of the second difference; zero at the ends."""
    return np.pad(_power(np.diff(kspace, 2)), ((0, 0), (1, 1)))


def _suspects(roughness: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """The readout and sample of each that stands far above its surroundings, highest first."""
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
    return readouts[highest], samples[highest]


def _others(
    roughness: np.ndarray,
    trajectory: np.ndarray,
    is_neighbour: np.ndarray,
    readouts: np.ndarray,
    samples: np.ndarray,
    strengths: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For each suspect, a high level among other readouts near its place or the opposite one.

    Also whether one of them measures its very place. strengths: (readouts,) of their echoes.
    """
    places = trajectory[readouts, samples]
    both = KDTree(np.concatenate([places, -places]))
    is_near = np.zeros_like(is_neighbour)
    for rows in chunks(len(trajectory), 8 * trajectory[0].nbytes):
        distances = both.query(trajectory[rows], distance_upper_bound=NEARBY)[0]
        is_near[rows] = np.isfinite(distances) & is_neighbour[rows] & (roughness[rows] > 0)
    highs, is_twice = np.zeros(both.n), np.zeros(both.n, bool)
    if not is_near.any():
        return highs[: len(places)], is_twice[: len(places)]
    near_readouts, near_samples = np.nonzero(is_near)
    nearest = KDTree(trajectory[is_near]).query(both.data, N_OTHERS, distance_upper_bound=NEARBY)
    for index, (distances, found) in enumerate(zip(*nearest, strict=True)):
        readout, is_found = readouts[index % len(places)], np.isfinite(distances)
        owners, columns = near_readouts[found[is_found]], near_samples[found[is_found]]
        values, is_other = roughness[owners, columns], owners != readout
        is_alike = is_other & (strengths[owners] > MIN_ALIKE * strengths[readout])
        # A peak of the body is as much lower in a fainter readout as its echo is.
        raised = values[is_alike] * (strengths[readout] / strengths[owners[is_alike]]).clip(1)
        highs[index] = max(
            _high(values[is_other], owners[is_other]), _high(raised, owners[is_alike])
        )
        is_twice[index] = np.any(is_alike & (distances[is_found] < CLOSE))
        if index >= len(places) and np.linalg.norm(both.data[index]) > 2 * NEARBY:
            highs[index] = values[~is_other].max(initial=highs[index])
    return highs.reshape(2, -1).max(0), is_twice[: len(places)]


def _high(values: np.ndarray, owners: np.ndarray) -> float:
    """Nearly the highest of the readouts' peaks: of several, one may have a spike of its own."""
    highest = sorted(values[owners == owner].max() for owner in set(owners.tolist()))
    return float(highest[-1 - (len(highest) + 3) // 5]) if highest else 0.0
