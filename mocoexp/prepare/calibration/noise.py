"""The coils' noise covariance, from the scan itself."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from mocoexp.operators.sense.coil_maps import CoilMaps
from mocoexp.prepare.density import Coverage
from mocoexp.prepare.kspace_files import KspaceFiles

MAX_SAMPLES = 2**18
N_TAPS = 9
# Between the levels in the middle and at the edge of k-space, in any direction among the coils.
MAX_RATIO = 1.5
MAX_CONDITION = 1e3


class Noise(NamedTuple):
    """covariance: (C, C) of one sample. is_pure: False if it holds signal, and so is too large.

    halves: (2, C, C), the covariance in every other readout and in the rest.
    """

    covariance: np.ndarray
    is_pure: bool
    halves: np.ndarray


def estimate_noise(
    files: KspaceFiles, trajectory: np.ndarray, weights: np.ndarray, coverage: Coverage
) -> Noise | None:
    """From what alternates from sample to sample in outer k-space; None if too few lie there.

    An oversampled readout holds no signal at that rate. Where some signal is left, it falls
    towards the edge of k-space, which noise does not.
    """
    readouts = np.flatnonzero(weights.any(1))
    if weights.shape[1] < 2 * N_TAPS:
        return None
    count = max(8, MAX_SAMPLES // weights.shape[1])
    readouts = np.sort(np.random.default_rng(0).permutation(readouts)[:count])
    taps = np.kaiser(N_TAPS, 5) * (-1.0) ** np.arange(N_TAPS)
    taps = (taps / np.linalg.norm(taps)).astype(np.float32)
    noise = sliding_window_view(files.read(readouts), N_TAPS, -1)[:, :, ::2] @ taps
    is_whole = sliding_window_view(weights[readouts] > 0, N_TAPS, -1)[:, ::2].all(-1)
    middles = trajectory[readouts, N_TAPS // 2 : -(N_TAPS // 2) : 2]
    radii = np.linalg.norm(middles / coverage.extent, axis=-1)[is_whole]
    values = noise.transpose(0, 2, 1)[is_whole][radii.argsort()].astype(np.complex128)
    _, middle, edge = np.array_split(values, 3)
    if len(edge) < 10 * files.n_coils:
        return None
    inner, outer = (part.T @ part.conj() / len(part) for part in (middle, edge))
    is_odd = (np.nonzero(is_whole)[0][radii.argsort()] % 2 == 1)[-len(middle) - len(edge) :]
    parts = [values[-len(is_odd) :][is_odd == side] for side in (False, True)]
    halves = np.stack([part.T @ part.conj() / max(len(part), 1) for part in parts])
    variances = np.linalg.eigvalsh(outer)
    if not variances[0] * MAX_CONDITION > variances[-1]:
        return Noise(outer, False, halves)
    # So few samples scatter by about this much, even if they are noise alone.
    scatter = 1 + 4 * np.sqrt(2 * files.n_coils / len(edge))
    is_pure = linalg.eigvalsh(inner, outer)[-1] < min(MAX_RATIO * scatter, 3)
    return Noise((inner + outer) / 2 if is_pure else outer, bool(is_pure), halves)


def whitening(noise: Noise, maps: CoilMaps) -> tuple[np.ndarray, float]:
    """The (C, C) matrix that whitens the noise, and what it gains in signal to noise, in dB.

    It leaves the maps' mean power in the middle of the field of view at 1. The gain is that of
    each half's weights for the coils, on the other half's noise.
    """
    inner = (slice(None), *[slice(2, -1)] * maps.n_axes)
    vectors = maps.dense([12] * maps.n_axes)[inner].flatten(1).to(torch.complex128).numpy()
    vectors = vectors[:, np.abs(vectors).any(0)]
    if not vectors.size or np.linalg.cond(noise.halves).max() > 10 * MAX_CONDITION:
        return np.eye(maps.n_coils, dtype=np.complex64), 0.0

    def variance(weights: np.ndarray, covariance: np.ndarray) -> float:
        power = (weights.conj() * (covariance @ weights)).sum(0).real
        return float(np.mean(power / np.abs((weights.conj() * vectors).sum(0)) ** 2))

    gains = [
        variance(vectors, tested) / variance(np.linalg.solve(used, vectors), tested)
        for used, tested in (noise.halves, noise.halves[::-1])
    ]
    variances, axes = np.linalg.eigh(noise.covariance)
    whitener = (axes / np.sqrt(variances)) @ axes.conj().T
    whitener /= np.sqrt(np.square(np.abs(whitener @ vectors)).sum(0).mean())
    return whitener.astype(np.complex64), float(10 * np.log10(min(gains)))
