"""One matrix that drops dead coils, whitens their noise and compresses them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mocoexp.data.scan import Scan
from mocoexp.errors import InputError
from mocoexp.prepare.rows import chunks

N_PROBES = 16
PROBE_BYTES = 2**24
DEAD_POWER = 1e-12  # of the strongest coil's


def coil_mixture(
    scan: Scan, fitted: np.ndarray, whiten: bool, max_coils: int, failed: Sequence[int] = ()
) -> tuple[np.ndarray, list[str]]:
    """The (virtual coils, coils) matrix to apply to k-space and maps, and what it does in words.

    failed: coils to leave out, of which the caller tells.
    """
    covariance = _signal_covariance(scan, fitted)
    power = covariance.diagonal().real
    if not power.max() > 0:
        raise InputError("The k-space is zero throughout. Check that the file holds image data.")
    is_alive = power > DEAD_POWER * power.max()
    is_kept = is_alive & ~np.isin(np.arange(len(power)), failed)
    mixture = np.eye(len(power), dtype=np.complex128)[is_kept if is_kept.any() else is_alive]
    notes = []
    if not is_alive.all():
        notes.append(f"Coils without signal were left out: {np.flatnonzero(~is_alive).tolist()}.")
    if whiten and scan.noise is not None:
        whitener = _whitener(mixture @ scan.noise)
        if whitener is None:
            notes.append("The noise scan is too short or empty, so the coils were not whitened.")
        else:
            mixture = whitener @ mixture
            notes.append("The coils were whitened with the noise scan (prepare.whiten).")
    if len(mixture) > max_coils:
        energies, components = np.linalg.eigh(mixture @ covariance @ mixture.conj().T)
        kept = energies[-max_coils:].sum() / energies.sum()
        notes.append(
            f"{len(mixture)} coils were compressed to {max_coils}, which keep {kept:.2%} of the "
            "energy (prepare.max_coils)."
        )
        mixture = components[:, ::-1][:, :max_coils].conj().T @ mixture
    return mixture.astype(np.complex64), notes


def coil_unmixing(scan: Scan, fitted: np.ndarray, mixture: np.ndarray) -> np.ndarray:
    """(coils, virtual coils): the least-squares estimate of the scan's coils from mixed ones."""
    energies, components = np.linalg.eigh(_signal_covariance(scan, fitted))
    # With a floor under the energies, a mixture that loses nothing is inverted exactly.
    root = components * np.sqrt(energies.clip(1e-6 * energies[-1]))
    return root @ np.linalg.pinv(mixture @ root, rcond=1e-9)


def read_finite(scan: Scan, rows: slice) -> np.ndarray:
    """(coils, readouts, samples) of raw k-space, refused if any sample is not a number."""
    kspace = scan.kspace.read(rows.start, rows.stop)
    if not np.isfinite(kspace).all():
        coil, readout, _ = np.argwhere(~np.isfinite(kspace))[0]
        raise InputError(
            f"The k-space holds NaN or infinity, first in coil {coil} of readout "
            f"{rows.start + readout}. Repair or remove those samples."
        )
    return kspace


def _signal_covariance(scan: Scan, fitted: np.ndarray) -> np.ndarray:
    """From fitted readouts: all those of a small scan, evenly spread runs of a large one."""
    n_coils, n_readouts, n_samples = scan.kspace.shape
    runs = list(chunks(n_readouts, 8 * n_coils * n_samples, PROBE_BYTES))
    covariance = np.zeros((n_coils, n_coils), np.complex128)
    for rows in runs[:: -(-len(runs) // N_PROBES)]:
        values = read_finite(scan, rows)[:, fitted[rows]].reshape(n_coils, -1).astype(complex)
        covariance += values @ values.conj().T
    return covariance


def _whitener(noise: np.ndarray) -> np.ndarray | None:
    """The inverse root of the noise covariance, at unit mean gain; None if it is unknown."""
    n_coils, n_samples = noise.shape
    if n_samples < 2 * n_coils or not np.isfinite(noise).all() or not noise.any(1).all():
        return None
    variances, axes = np.linalg.eigh(noise @ noise.conj().T)
    # Coils that copy each other have a direction without noise, and without signal either.
    gains = np.where(variances > 1e-8 * variances[-1], variances / variances.mean(), np.inf) ** -0.5
    return (axes * gains) @ axes.conj().T
