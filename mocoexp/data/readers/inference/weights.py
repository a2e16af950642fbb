"""Supplied density weights, checked against the trajectory: full, a root, inverted or wrong."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from mocoexp.data.readers.common.notes import Notes
from mocoexp.data.readers.inference.components import some_readouts
from mocoexp.data.readers.inference.units import Extent
from mocoexp.errors import InputError

SHELLS = np.geomspace(0.15, 0.9, 7)  # shares of the reach, clear of the centre and the edge
GOOD_FIT = 0.15
MEANINGS = {
    "full": "the full density weight",
    "root": "the square root of the density weight",
    "density": "the density, which is one over the weight",
}
CURE = "Check dataset.weights, or set dataset.weights=false to have them computed."


def check_weights(weights: np.ndarray) -> np.ndarray:
    """Float32 weights that are never negative."""
    lowest, highest = float(weights.min()), float(weights.max())
    if not np.isfinite([lowest, highest]).all():
        raise InputError(f"The weights hold NaN or infinite values. {CURE}")
    if lowest == highest == 0:
        raise InputError(f"The weights are all zeros. {CURE}")
    if lowest < -0.01 * highest:
        raise InputError(f"The weights are negative, down to {lowest:.3g}. {CURE}")
    if not 1e-6 < highest < 1e6:
        weights = np.ldexp(weights, -np.frexp(highest)[1])
    return (weights.clip(0) if lowest < 0 else weights).astype(np.float32, copy=False)


def full_weights(
    weights: np.ndarray | None,
    trajectory: np.ndarray,
    kind: str | None,
    is_given: bool,
    notes: Notes,
) -> np.ndarray | None:
    """The full weights, or None where they must be computed.

    kind: a key of `MEANINGS`, or None if unknown. is_given: the user, and not the format, says so.
    """
    if weights is not None and kind is None and weights.min() == weights.max():
        notes.append("The weights are all equal, so they are set aside (dataset.weights_are).")
        weights = None
    if weights is None:
        notes.append("Density weights will be computed from the trajectory (dataset.weights).")
        return None
    shells, rows = _Shells(trajectory), some_readouts(len(trajectory))
    some = weights[rows].astype(float)
    misfits = {name: shells.misfit(_as_full(some, name)) for name in MEANINGS}
    reason, stated = "", kind or "full"
    rivals = [] if is_given else ["density"] if kind else ["root", "density"]
    for rival in rivals:
        if misfits[rival] < GOOD_FIT and misfits[stated] > 2 * misfits[rival] + GOOD_FIT:
            kind = rival
    if kind == "density" and not is_given:
        notes.warn(
            "The stored weights are largest where the samples are densest. They hold the density "
            "itself, and are inverted. Set dataset.weights_are=density to say so."
        )
    elif not is_given:
        fits = misfits[kind or "full"] < GOOD_FIT
        reason = ", as the sampling density shows" if fits else ", though they fit it only roughly"
    kind = kind or "full"
    if misfits[kind] > 2 * GOOD_FIT and shells.contradict(_as_full(some, kind)):
        seen = (
            f"Read as {MEANINGS[kind]}, the stored weights do not follow the density of the "
            "trajectory's samples. They probably belong to another trajectory or another order."
        )
        if not is_given:
            notes.warn(f"{seen} They are computed instead, as with dataset.weights=false.")
            return None
        notes.warn(f"{seen} {CURE}")
    notes.append(f"The weights are read as {MEANINGS[kind]}{reason} (dataset.weights_are).")
    return _as_full(weights, kind)


def _as_full(weights: np.ndarray, kind: str) -> np.ndarray:
    if kind == "density":
        is_used = weights > 1e-12 * weights.max()
        return np.divide(weights.mean(), weights, out=np.zeros_like(weights), where=is_used)
    return weights**2 if kind == "root" else weights


class _Shells:
    """Right weights add up to the volume within each radius. Those of some readouts are judged."""

    def __init__(self, trajectory: np.ndarray) -> None:
        extent = Extent.of(trajectory)
        points = (trajectory[some_readouts(len(trajectory))] / extent.peaks)[..., extent.swept]
        radius = np.linalg.norm(points, axis=-1).ravel()
        self.order = np.argsort(radius)
        self.edges = np.unique(np.searchsorted(radius[self.order], SHELLS))
        self.volumes = radius[self.order] ** points.shape[-1]

    def misfit(self, weights: np.ndarray) -> float:
        excess = self._excess(weights)
        return float(np.ptp(excess)) if np.isfinite(excess).all() else np.inf

    def contradict(self, weights: np.ndarray) -> bool:
        """Whether they are wrong, and not merely tapered or levelled off, as sound ones may be."""
        own, even = (self._excess(values)[:4] for values in (weights, np.ones_like(weights)))
        if not np.isfinite([own, even]).all():
            return False
        bends = np.abs(np.diff(np.log(np.where(weights > 0, weights, np.nan)), 2))
        is_rough = np.mean(bends > 0.3) > 0.5
        trend, even_trend = own[-1] - own[0], even[-1] - even[0]
        # Where the samples thin out, sound weights do better than none. Elsewhere a taper may not.
        least = even_trend - 0.1 if even_trend < -0.5 else min(even_trend, 0) - 0.4
        return bool(is_rough or not least <= trend <= 0.5)

    def _excess(self, weights: np.ndarray) -> np.ndarray:
        """For each shell, the logarithm of the weight within it over the volume within it."""
        if len(self.edges) < 4:
            return np.full(1, np.inf)
        values = weights.ravel()[self.order]
        within = np.cumsum(values) - values / 2
        return np.log([np.mean(within[a:b] / self.volumes[a:b]) for a, b in pairwise(self.edges)])
