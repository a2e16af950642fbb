"""The k-space of a scan under preparation: on disk, with held-out readouts in a file apart."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from mocoexp.data.scan import Scan
from mocoexp.errors import InputError
from mocoexp.prepare.coils import read_finite
from mocoexp.prepare.rows import chunks, overwrite_rows, read_rows, write_rows

MAX_CENTRE_SAMPLES = 2**20


class KspaceStream(Protocol):
    """Runs of readouts with their k-space (readouts, coils, samples), held-out ones included."""

    @property
    def fitted(self) -> np.ndarray: ...

    def stream(self) -> Iterator[tuple[slice, np.ndarray]]: ...


class KspaceFiles:
    """kspace.npy, (readouts, coils, samples) and zero where held out; and heldout_kspace.npy.

    mixture: (coils, the scan's coils). fitted: (readouts,), False where held out.
    factors: (readouts,), all that each has been multiplied by.
    powers: (readouts, the scan's coils), the sum of squares of each as it was read.
    """

    def __init__(self, folder: Path, scan: Scan, mixture: np.ndarray, fitted: np.ndarray) -> None:
        self.path, self.heldout_path = folder / "kspace.npy", folder / "heldout_kspace.npy"
        self.fitted, self.n_coils = fitted, len(mixture)
        n_raw_coils, n_readouts, n_samples = scan.kspace.shape
        self.runs = list(chunks(n_readouts, 8 * n_raw_coils * n_samples))
        self.mixture, self.factors = mixture, np.ones(n_readouts, np.complex64)
        is_identity = np.array_equal(mixture, np.eye(n_raw_coils))
        self.powers = np.zeros((n_readouts, n_raw_coils))

        def mixed(rows: slice) -> np.ndarray:
            kspace = read_finite(scan, rows)
            parts = kspace.real, kspace.imag
            self.powers[rows] = sum(np.einsum("crs,crs->rc", x, x, dtype=float) for x in parts)
            return (kspace if is_identity else np.tensordot(mixture, kspace, 1)).transpose(1, 0, 2)

        def fitted_part(rows: slice) -> np.ndarray:
            kspace = mixed(rows)
            kspace[~fitted[rows]] = 0
            return kspace

        row = (len(mixture), n_samples)
        write_rows(self.path, (n_readouts, *row), np.complex64, map(fitted_part, self.runs))
        held = (mixed(rows)[~fitted[rows]] for rows in self.runs if not fitted[rows].all())
        write_rows(self.heldout_path, (int((~fitted).sum()), *row), np.complex64, held)

    def read(self, readouts: np.ndarray, columns: slice = slice(None)) -> np.ndarray:
        """(readouts, coils, samples), zero where held out. Every estimate reads through this."""
        return read_rows(self.path, readouts, slice(None), columns)

    def stream(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of readouts with their k-space, held-out ones included, for correcting them."""
        for rows in self.runs:
            kspace = read_rows(self.path, rows)
            if not self.fitted[rows].all():
                kspace[~self.fitted[rows]] = read_rows(self.heldout_path, self._held(rows))
            yield rows, kspace

    def multiply(self, factors: np.ndarray) -> None:
        """Each readout by its own of the (readouts,) factors."""
        single = factors.astype(np.complex64)
        self.factors *= single
        self.correct(lambda rows, kspace: kspace * single[rows, None, None])

    def mix(self, matrix: np.ndarray) -> None:
        """The coils, by a square matrix."""
        self.mixture = matrix @ self.mixture
        self.correct(lambda _, kspace: matrix @ kspace)

    def correct(self, correction: Callable[[slice, np.ndarray], np.ndarray]) -> None:
        """Replace each run of `stream` by what `correction` makes of it.

        The held-out score takes that for signal that was explained. It undoes `multiply` and `mix`.
        """
        for rows, kspace in self.stream():
            kspace, is_held = correction(rows, kspace).astype(np.complex64), ~self.fitted[rows]
            if is_held.any():
                overwrite_rows(self.heldout_path, self._held(rows).start, kspace[is_held])
                kspace[is_held] = 0
            overwrite_rows(self.path, rows.start, kspace)

    def hold_out(self, readouts: np.ndarray) -> None:
        """Move these fitted readouts to the held-out ones."""
        fitted, moved = self.fitted.copy(), self.heldout_path.with_suffix(".new")
        fitted[readouts] = False
        shape = (int((~fitted).sum()), *self.read(readouts[:1]).shape[1:])
        held = (kspace[~fitted[rows]] for rows, kspace in self.stream())
        write_rows(moved, shape, np.complex64, held)
        moved.replace(self.heldout_path)
        self.fitted = fitted
        self.correct(lambda _, kspace: kspace)

    def within(
        self, trajectory: np.ndarray, weights: np.ndarray, half_widths: Sequence[float] | np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Which (readouts, samples) with weight lie in a box, their k-space (C, M), and a fraction.

        A long scan has more than an estimate needs, and gives that random fraction of its readouts.
        """
        is_inside = weights > 0
        for axis, half_width in enumerate(half_widths):
            is_inside &= np.abs(trajectory[..., axis]) < half_width
        if not is_inside.any():
            raise InputError(
                "The trajectory has no sample near the centre of k-space, so the coils cannot be "
                "calibrated. Check its units (cycles per field of view), or supply maps."
            )
        fraction = float(MAX_CENTRE_SAMPLES / is_inside.sum())
        is_inside &= np.random.default_rng(0).random((len(weights), 1)) < fraction
        readouts, columns = np.flatnonzero(is_inside.any(1)), np.flatnonzero(is_inside.any(0))
        span = slice(columns[0], columns[-1] + 1)
        parts = [
            self.read(readouts[rows], span).transpose(1, 0, 2)[:, is_inside[readouts[rows], span]]
            for rows in chunks(len(readouts), 256 * weights.shape[1])
        ]
        return is_inside, np.ascontiguousarray(np.concatenate(parts, 1)), min(fraction, 1.0)

    def centre(
        self, trajectory: np.ndarray, weights: np.ndarray, half_widths: Sequence[float] | np.ndarray
    ) -> tuple[Tensor, Tensor, Tensor]:
        """K-space (C, M), trajectory (M, D) and weights (M,) of the samples `within` a box."""
        is_inside, kspace, fraction = self.within(trajectory, weights, half_widths)
        return (
            torch.from_numpy(kspace),
            torch.from_numpy(trajectory[is_inside].astype(np.float32)),
            torch.from_numpy(weights[is_inside]) / fraction,
        )

    def _held(self, rows: slice) -> slice:
        first = int((~self.fitted[: rows.start]).sum())
        return slice(first, first + int((~self.fitted[rows]).sum()))
