"""Which errors of the scanner the data really show."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np
from scipy import special

from mocoexp.prepare.calibration.centre_model import CentreFit, drift_terms

N_STRETCHES = 48
SIGNIFICANCE = 1e-3
# Less does no visible harm: cycles per field of view for delays, and radians for phases.
MIN_SIZE = {"delays": 0.012, "oblique": 0.012, "eddy_phase": 0.02, "phase_drift": 0.04}
# Of the signal's energy. The fit's own error is below this.
MIN_EXPLAINED = 3e-7
# The model's own faults do not average out. So an error that explains less than this fraction of
# what is left over must stand out by this many standard errors.
TELLING_FRACTION, TELLING_ERRORS = 0.03, 20.0
N_FOLDS = 4


def proven(fit: CentreFit, kinds: Sequence[str]) -> list[str]:
    """The kinds of error whose undoing helps to predict readouts that their estimate did not use.

    Each fold of the readouts is predicted in turn, with errors and images fitted to the others.
    """
    folds = np.random.default_rng(0).permutation(len(fit.model.gains)) % N_FOLDS
    errors = np.zeros(1 + len(kinds))
    for fold in range(N_FOLDS):
        model, is_tested = copy.copy(fit.model), fit.model.is_trusted & (folds == fold)
        model.is_trusted = model.is_trusted & ~is_tested
        if not (model.is_trusted.any() and is_tested.any()):
            continue
        trials = np.tile(
            Linearised(CentreFit(model, fit.values), kinds).solve(kinds), (len(errors), 1)
        )
        for values, kind in zip(trials[1:], kinds, strict=True):
            values[model.places(kind)] = 0
        errors += [CentreFit(model, values).errors()[is_tested].sum() for values in trials]
    return [kind for kind, without in zip(kinds, errors[1:], strict=True) if errors[0] < without]


class Linearised:
    """The least-squares problem near a fit, summed apart for each stretch of time and each coil."""

    def __init__(self, fit: CentreFit, kinds: Sequence[str]) -> None:
        self.model, self.values = fit.model, fit.values
        self.energy = float(np.linalg.norm(fit.predicted * fit.model.weights[fit.rows]) ** 2)
        places, size = [*self.model.places(*kinds), self.model.n_values], self.model.n_values + 1
        columns = np.concatenate([fit.jacobian(np.array(places[:-1], int)), fit.leftover[None]])
        counts = np.cumsum(self.model.is_trusted)
        stretches = ((counts - 1).clip(0) * min(N_STRETCHES, counts[-1]) // counts[-1])[fit.rows]
        # The last row and column are the leftover's.
        self.sums = np.zeros((stretches.max() + 1, columns.shape[1], size, size))
        for stretch, sums in enumerate(self.sums):
            part = columns[..., stretches == stretch].swapaxes(0, 1)
            sums[:, np.array(places)[:, None], places] = (part.conj() @ part.swapaxes(1, 2)).real
        self.total = self.sums.sum((0, 1))
        self._ridge = 1e-9 * self.energy

    def solve(self, kinds: Sequence[str]) -> np.ndarray:
        """The best values, with those of other kinds at zero."""
        places, values = self.model.places(*kinds), np.zeros_like(self.values)
        slopes = (self.total @ self._move(values))[places]
        values[places] = self._inverse(places) @ (self._ridge * self.values[places] - slopes)
        return values

    def sure(self, kinds: Sequence[str]) -> list[str]:
        """What remains when the least significant kind is dropped, again and again."""
        kept = list(kinds)
        while kept:
            p_values = {kind: self._p_value(kind, kept) for kind in kept}
            if max(p_values.values()) <= SIGNIFICANCE:
                break
            # Of equally insignificant kinds, the later is the less usual.
            kept.remove(max(reversed(kept), key=p_values.__getitem__))
        return kept

    def _p_value(self, kind: str, kinds: Sequence[str]) -> float:
        """The chance of finding as much where there is nothing; 1 or more if it does not matter."""
        model, values, places = self.model, self.solve(kinds), self.model.places(*kinds)
        own, inverse, move = (
            np.isin(places, model.places(kind)),
            self._inverse(places),
            self._move(values),
        )
        found = values[places[own]]
        size = np.abs(found).max() * (1 if "phase" in kind else model.step)
        if kind == "phase_drift":
            size = (drift_terms(np.arange(64), 64) @ found).std()
        explained = found @ np.linalg.solve(inverse[np.ix_(own, own)], found)
        if size < MIN_SIZE[kind] or explained < MIN_EXPLAINED * self.energy:
            return 2.0
        # Hotelling's test, with the stretches as its observations.
        scatter = ((self.sums.sum(1) @ move)[:, places] @ inverse)[:, own]
        distance, (count, n) = found @ np.linalg.pinv(scatter.T @ scatter) @ found, scatter.shape
        is_slight = explained < TELLING_FRACTION * (move @ self.total @ move)
        if count <= n or (is_slight and distance < TELLING_ERRORS**2):
            return 1.0
        if not self._coils_agree(places[own], found, move):
            return 1.5
        return float(special.fdtrc(n, count - n, distance * (count - n) / (n * count)))

    def _coils_agree(self, places: np.ndarray, found: np.ndarray, move: np.ndarray) -> bool:
        """The scanner's errors are the same in every coil. A contrast agent's phase is not."""
        by_coil = self.sums.sum(0)
        curvatures = by_coil[:, places[:, None], places] @ found @ found
        shortfalls = (by_coil @ move)[:, places] @ found
        can_tell = curvatures > 0.04 * curvatures.sum()
        return bool(np.all((np.abs(shortfalls) < 0.5 * curvatures)[can_tell]))

    def _inverse(self, places: np.ndarray) -> np.ndarray:
        return np.linalg.inv(self.total[np.ix_(places, places)] + self._ridge * np.eye(len(places)))

    def _move(self, values: np.ndarray) -> np.ndarray:
        """The factors on the Jacobian's columns and on the leftover that give the new leftover."""
        return np.append(values - self.values, 1)
