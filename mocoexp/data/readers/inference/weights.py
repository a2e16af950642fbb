"""Supplied density weights: checked, and told apart from their square root."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from mocoexp.data.readers.inference.components import some_readouts
from mocoexp.data.readers.inference.units import Extent
from mocoexp.errors import InputError

SHELLS = np.geomspace(0.15, 0.9, 7)  # shares of the reach, clear of the centre and the edge
GOOD_FIT = 0.15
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
    weights: np.ndarray | None, trajectory: np.ndarray, kind: str | None, notes: list[str]
) -> np.ndarray | None:
    """The full weights, or None where they must be computed. `kind` is full, root or unknown."""
    if weights is not None and kind is None and weights.min() == weights.max():
        notes.append("The weights are all equal, so they are set aside (dataset.weights_are).")
        weights = None
    if weights is None:
        notes.append("Density weights will be computed from the trajectory (dataset.weights).")
        return None
    reason = ""
    if kind is None:
        as_full, as_root = _misfits(weights, trajectory)
        kind = "root" if as_root < GOOD_FIT and as_full > 2 * as_root + GOOD_FIT else "full"
        fits = min(as_full, as_root) < GOOD_FIT
        reason = f", {'as' if fits else 'though neither kind fits'} the sampling density"
        reason += " shows" * fits
    meaning = (
        "the square root of the density weight" if kind == "root" else "the full density weight"
    )
    notes.append(f"The weights are read as {meaning}{reason} (dataset.weights_are).")
    return weights**2 if kind == "root" else weights


def _misfits(weights: np.ndarray, trajectory: np.ndarray) -> tuple[float, float]:
    """How far the weights, and their squares, are from adding up to the volume within a radius."""
    extent, rows = Extent.of(trajectory), some_readouts(len(trajectory))
    points = (trajectory[rows] / extent.peaks)[..., extent.swept]
    radius = np.linalg.norm(points, axis=-1).ravel()
    order = np.argsort(radius)
    radius, values = radius[order], weights[rows].ravel()[order].astype(float)
    edges = np.unique(np.searchsorted(radius, SHELLS))
    if len(edges) < 4:
        return np.inf, np.inf
    misfits = []
    for power in (values, values**2):
        within = np.cumsum(power) - power / 2
        ratios = [
            np.mean(within[start:stop] / radius[start:stop] ** points.shape[-1])
            for start, stop in pairwise(edges)
        ]
        misfits.append(float(np.ptp(np.log(ratios))) if min(ratios) > 0 else np.inf)
    return misfits[0], misfits[1]
