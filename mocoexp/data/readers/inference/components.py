"""A trajectory's components: which are coordinates, and whether they can be believed."""

from __future__ import annotations

import numpy as np

from mocoexp.data.readers.common.options import Options
from mocoexp.data.readers.common.raw import Raw
from mocoexp.errors import InputError

N_PROBED_READOUTS = 1024
# Beyond any unit in use: 10 micrometre voxels reach 3e5 radians a metre.
PLAUSIBLE_PEAKS = (1e-3, 1e6)
MAX_OVER_USUAL_READOUT = 3


def some_readouts(n_readouts: int) -> np.ndarray:
    """A fixed random choice, since a stride could fall in step with the ordering."""
    chosen = np.random.default_rng(0).permutation(n_readouts)[:N_PROBED_READOUTS]
    return np.sort(chosen)


def component_peaks(trajectory: np.ndarray) -> np.ndarray:
    """(components,): the largest magnitudes. Reducing the outer axis first is many times faster."""
    return np.maximum(trajectory.max(0), -trajectory.min(0)).max(0)


def choose_components(raw: Raw, options: Options, notes: list[str]) -> tuple[int, ...]:
    """Leave only checked coordinates in `raw.trajectory`, and say which components they were."""
    points = raw.trajectory
    peaks = component_peaks(points)
    if not np.isfinite(peaks).all():
        _zero_unweighted_faults(points, raw.weights)
        peaks = component_peaks(points)
    if not peaks.any():
        raise InputError("The trajectory is all zeros. Check dataset.trajectory.")
    kept = list(range(points.shape[2]))
    if options.components and max(options.components) >= len(kept):
        raise InputError(f"dataset.components counts from 0, and the trajectory has {len(kept)}.")
    if kept[-1] not in (options.components or ()) and _ends_with_weight(raw, options):
        kept.pop()
        if raw.weights is None and options.weights is None:
            raw.weights = points[..., -1].copy()
        notes.append(
            f"Trajectory component {len(kept)} is never negative, and is taken for a density "
            "weight (dataset.components)."
        )
    if options.components:
        kept = list(options.components)
    for component in list(kept):
        part = points[..., component]
        is_constant = np.ptp(part[:64]) == 0 and part.min() == part.max()
        if is_constant or peaks[component] < 1e-6 * np.median(peaks):
            kept.remove(component)
            notes.append(f"Trajectory component {component} never changes, and is left out.")
    if len(kept) not in (2, 3):
        raise InputError(
            f"The trajectory has {len(kept)} components that change, and an image needs 2 or 3. "
            "Check dataset.trajectory, or choose them with dataset.components."
        )
    if kept != list(range(points.shape[2])):
        raw.trajectory = points.take(kept, 2)
    _check_reach(raw.trajectory, raw.weights)
    return tuple(kept)


def _zero_unweighted_faults(points: np.ndarray, weights: np.ndarray | None) -> None:
    bad = ~np.isfinite(points).all(2)
    points[bad] = 0
    if weights is not None:
        bad &= weights != 0
    if bad.any():
        readout, sample = np.argwhere(bad)[0]
        raise InputError(
            f"The trajectory holds NaN or infinite coordinates, first at readout {readout}, sample "
            f"{sample}. Export it again, or give those samples zero weight."
        )


def _ends_with_weight(raw: Raw, options: Options) -> bool:
    probe = raw.trajectory[some_readouts(len(raw.trajectory))].astype(float)
    last = probe[..., -1]
    if probe.shape[2] < 3 or last.min() < 0 or not np.ptp(last, axis=1).any():
        return False
    said_flat = raw.encoded.matrix is not None and raw.encoded.matrix[2:] == (1,)
    said_flat |= isinstance(options.matrix, tuple) and len(options.matrix) == 2
    if probe.shape[2] == 4 or said_flat or options.components:
        return True
    # Half a ball of spokes has a kz that is never negative too, but it differs between spokes.
    return len(last) > 1 and bool(last.std(0).mean() < 0.02 * last.mean())


def _check_reach(points: np.ndarray, weights: np.ndarray | None) -> None:
    peaks = np.maximum(points.max((1, 2)), -points.min((1, 2)))
    limit = MAX_OVER_USUAL_READOUT * np.quantile(peaks.astype(float), 0.9, method="lower")
    for readout in np.flatnonzero(peaks > limit) if limit else ():
        far = np.abs(points[readout]).max(1) > limit
        if weights is None or weights[readout, far].any():
            raise InputError(
                f"The trajectory holds absurd coordinates: readout {readout} reaches "
                f"{peaks[readout]:.4g}, where most stay within {limit / MAX_OVER_USUAL_READOUT:.4g}"
                ". Export it again, or give those samples zero weight."
            )
        points[readout, far] = 0
        peaks[readout] = np.abs(points[readout]).max()
    if not PLAUSIBLE_PEAKS[0] < peaks.max() < PLAUSIBLE_PEAKS[1]:
        raise InputError(
            f"The trajectory holds absurd coordinates: it reaches {peaks.max():.3g}, which fits no "
            "unit. Check dataset.trajectory."
        )
    if points[:64].min() >= 0 and points.min() >= 0 and len(points) > 2:
        raise InputError(
            "The trajectory is never negative, so its centre is not at 0. Subtract the centre of "
            "k-space from it, or check dataset.trajectory."
        )
