"""The held-out readouts as the scanner gave them, so that no setting of `prepare` eases a score.

Compression, whitening, density weights and corrections all change the prepared k-space, and an
error on it would reward whichever keeps the least. So a prediction is taken back through them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mocoexp.data.scan import Scan
from mocoexp.prepare.calibration.spikes import find_spikes
from mocoexp.prepare.coils import coil_unmixing, read_finite
from mocoexp.prepare.density import Coverage, choose_weights
from mocoexp.prepare.kspace_files import KspaceFiles
from mocoexp.prepare.rows import chunks, read_rows, write_rows

FACTS, TARGETS = "raw_heldout.npz", "raw_heldout_kspace.npy"


@dataclass(frozen=True)
class RawHeldout:
    """H held-out readouts, in the scan's own coils.

    readouts: (H,) their numbers. weights: (H, samples), the same whatever the settings.
    factors: (H,) by which each was corrected. unmixing: (the scan's coils, prepared coils).
    energies: (H,) ‖√W y‖² of the raw data y.
    The file of targets holds y less what the preparation itself explained, such as the arms.
    """

    folder: Path
    readouts: np.ndarray
    weights: np.ndarray
    factors: np.ndarray
    unmixing: np.ndarray
    energies: np.ndarray

    @classmethod
    def open(cls, folder: Path) -> RawHeldout | None:
        """None for a scan without held-out readouts, or one that an earlier release prepared."""
        if not (folder / FACTS).exists():
            return None
        with np.load(folder / FACTS) as arrays:
            return cls(folder, **arrays)

    def products(self, readouts: np.ndarray, predicted: np.ndarray, columns: slice) -> np.ndarray:
        """(R, 4): ‖p‖², Re⟨p, t⟩, ‖t‖² and ‖y‖² with the weights W, where t is the target.

        predicted: (R, prepared coils, samples in `columns`), which p is in the scan's own coils.
        """
        rows = np.searchsorted(self.readouts, readouts)
        targets, weights = read_rows(self.folder / TARGETS, rows), self.weights[rows]
        raw = np.zeros(targets.shape, complex)
        raw[..., columns] = self.unmixing @ predicted / self.factors[rows, None, None]
        pairs = ((raw, raw), (raw, targets), (targets, targets))
        return np.stack([*(_inner(*pair, weights) for pair in pairs), self.energies[rows]], 1)


@dataclass(frozen=True)
class _RawStream:
    scan: Scan
    fitted: np.ndarray

    def stream(self) -> Iterator[tuple[slice, np.ndarray]]:
        n_coils, n_readouts, n_samples = self.scan.kspace.shape
        for rows in chunks(n_readouts, 8 * n_coils * n_samples):
            yield rows, read_finite(self.scan, rows).transpose(1, 0, 2)


def write_raw_heldout(folder: Path, scan: Scan, files: KspaceFiles, coverage: Coverage) -> None:
    """Call it once `files` have had all their corrections."""
    readouts, source = np.flatnonzero(~files.fitted), _RawStream(scan, files.fitted)
    weights = choose_weights(scan, coverage, supplied=True)[0]
    # One spike would outweigh all that a method can predict.
    weights[find_spikes(source, scan.trajectory, weights > 0).is_proven] = 0
    is_on_grid = np.abs(scan.trajectory[readouts]) <= (1 + 1e-4) * np.array(scan.matrix) / 2
    weights = weights[readouts] * is_on_grid.all(-1)
    unmixing, factors = coil_unmixing(scan, files.fitted, files.mixture), files.factors[readouts]
    energies = np.zeros(len(readouts))

    def targets() -> Iterator[np.ndarray]:
        for rows, kspace in source.stream():
            held = slice(*np.searchsorted(readouts, (rows.start, rows.stop)))
            if len(raw := kspace[~files.fitted[rows]]):
                energies[held] = _inner(raw, raw, weights[held])
                kept = read_rows(files.heldout_path, held) / factors[held, None, None]
                yield raw - unmixing @ (files.mixture @ raw - kept)

    n_coils, _, n_samples = scan.kspace.shape
    write_rows(folder / TARGETS, (len(readouts), n_coils, n_samples), np.complex64, targets())
    facts = {"weights": weights, "factors": factors, "unmixing": unmixing, "energies": energies}
    np.savez(folder / FACTS, readouts=readouts, **facts)


def _inner(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(R,): Re⟨first, second⟩ of (R, coils, samples) with (R, samples) weights."""
    return ((first.astype(complex, copy=False).conj() * second).real.sum(1) * weights).sum(1)
