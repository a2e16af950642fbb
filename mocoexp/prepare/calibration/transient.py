"""The approach to the steady state: a signal that starts bright, and settles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

MIN_EXCESS = 0.1
SETTLED_EXCESS = 0.02
# Breathing and contrast change the signal too, so the start must stand out from the whole scan.
STANDS_OUT = 5.0
MAX_MISS = 0.1  # of the excess, on readouts that the fit did not use


@dataclass(frozen=True)
class Transient:
    """Readout r is 1 + excess exp(-r / time_constant) times as bright as in the steady state."""

    excess: float = 0.0
    time_constant: float = 1.0

    def gain(self, readouts: np.ndarray) -> np.ndarray:
        return 1 + self.excess * np.exp(-readouts / self.time_constant)

    def has_settled(self, readouts: np.ndarray) -> np.ndarray:
        return np.abs(self.gain(readouts) - 1) < SETTLED_EXCESS


def find_transient(readouts: np.ndarray, levels: np.ndarray, n_readouts: int) -> Transient | None:
    """From the signal's level (R,) at some readouts; None if it starts as it goes on."""
    if len(readouts) < 24:
        return None
    # It must have settled within the first third, and be seen in more than one readout.
    shortest, longest = max(readouts[2] / 2, 1), n_readouts / 12
    if shortest >= longest:
        return None
    early = np.flatnonzero(readouts < n_readouts / 3)
    constants = np.geomspace(shortest, 2 * longest, 70)
    transient, steady = fit_transient(readouts[early], levels[early], constants)
    gain, is_settled = transient.gain(readouts), transient.has_settled(readouts)
    if not steady > 0 or transient.excess > 30 or is_settled.mean() < 0.5:
        return None
    scatter, excess = (
        float(np.sqrt(np.mean((levels[is_settled] / steady - 1) ** 2))),
        gain[:3].mean() - 1,
    )
    if transient.time_constant > longest or excess <= max(MIN_EXCESS, STANDS_OUT * scatter):
        return None
    # Every other readout must foretell the rest, which a step in the flip angle does not.
    half, steady = fit_transient(readouts[early[::2]], levels[early[::2]], constants)
    tested = early[1::2][~is_settled[early[1::2]]]
    misses = levels[tested] - steady * half.gain(readouts[tested])
    limit = steady * (2 * scatter + MAX_MISS * excess) * np.sqrt(len(tested))
    return transient if np.linalg.norm(misses) < limit else None


def fit_transient(
    readouts: np.ndarray, levels: np.ndarray, time_constants: np.ndarray
) -> tuple[Transient, float]:
    """The best of those with these time constants, and the steady level."""
    fits = []
    for constant in time_constants:
        design = np.stack([np.ones(len(readouts)), np.exp(-readouts / constant)], 1)
        steady, extra = solution = np.linalg.lstsq(design, levels, rcond=None)[0]
        error = np.square(design @ solution - levels).sum()
        fits.append((error, float(extra / (steady or np.inf)), float(constant), float(steady)))
    _, excess, constant, steady = min(fits)
    return Transient(excess, constant), steady
