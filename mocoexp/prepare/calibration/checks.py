"""What shows before any fit: that the subject moves, or that the trajectory is wrong."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np

from mocoexp.prepare.calibration.centre_model import CentreFit
from mocoexp.prepare.density import Coverage
from mocoexp.prepare.kspace_files import KspaceFiles

# A shell's inner and outer radius, and the most of its signal that motion leaves unexplained.
SHELLS = ((1.2, 2.2, 0.3), (2.2, 3.2, 0.45), (3.2, 5.1, 0.6))
MIN_WINDOW = 32  # readouts in each plane
MIN_COVERED = 0.4
MAX_SAMPLES = 2**18
WRONG_TRAJECTORY = (
    "The trajectory is likely not the one that was played: check its angles, its order, its axes "
    "and its units with `mocoexp inspect`, or name the right one with dataset.trajectory."
)


def disagreement(fit: CentreFit, noise_power: float, sought_delays: bool) -> list[str]:
    """A warning if readouts that cross near the centre of k-space do not agree there.

    noise_power: at most this, summed over the fit's coils, in the unit of the scan's k-space.
    """
    model = fit.model
    if len(model.centre.axes) < 2 or not (fraction := _unexplained(fit, noise_power)):
        return []
    if np.ptp(model.centre.levels.gains):
        # The contrast may differ between readouts of one level, but hardly within a short time.
        ranks, count = np.cumsum(model.is_trusted), int(model.is_trusted.sum())
        length = min(count, max(count // 3, MIN_WINDOW * len(fit.planes)))
        for start in np.linspace(0, count - length, 3):
            brief = copy.copy(model)
            brief.is_trusted = model.is_trusted & (ranks > start) & (ranks <= start + length)
            if not _unexplained(CentreFit(brief, fit.values), noise_power):
                return []
    delays = (
        "If the gradients are several samples late, give prepare.delays."
        if sought_delays
        else "Gradient delays do this too, and this run was set not to look for them."
    )
    return [
        "The data do not fit the trajectory: where readouts cross near the centre of k-space, "
        f"they disagree on {fraction:.0%} of the signal. {WRONG_TRAJECTORY} {delays}"
    ]


def _unexplained(fit: CentreFit, noise_power: float) -> float:
    """The fraction of the signal that is left in a shell, if motion cannot explain it; else 0."""
    model = fit.model
    radii = np.linalg.norm(model.points(fit.values)[fit.rows, fit.columns], axis=-1)
    noise = noise_power / model.centre.unit**2
    for inner, outer, limit in SHELLS:
        is_in = (radii >= inner) & (radii < outer) & model.is_trusted[fit.rows]
        left, signal = (
            float(np.square(np.abs(values[:, is_in])).sum()) - noise * is_in.sum()
            for values in (fit.leftover, fit.measured * model.weights[fit.rows])
        )
        # A shell with next to no signal, as when the body echoes elsewhere, tells nothing.
        if left > limit * signal > 3 * noise * is_in.sum() and left > 0.05 * fit.error:
            return min(left / signal, 1)
    return 0.0


def changes_in_time(fit: CentreFit) -> bool:
    """Whether the level changes, or neighbouring readouts leave the same at the centre."""
    model = fit.model
    if np.any(model.gains[model.centre.planes == 0] < 1):
        return True
    radii = np.linalg.norm(model.points(fit.values)[fit.rows, fit.columns], axis=-1)
    is_central = (radii < radii.min() + 0.6) & (model.centre.planes == 0)[fit.rows]
    is_central &= model.is_trusted[fit.rows]
    firsts = np.unique(fit.rows[is_central], return_index=True)[1]
    if len(firsts) < 12:
        return False
    left = np.add.reduceat(fit.leftover[:, is_central], firsts, axis=1)
    likeness = np.vdot(left[:, 1:], left[:, :-1]).real / (np.vdot(left, left).real + 1e-30)
    return bool(likeness > max(0.1, 3 / np.sqrt(len(firsts))))


def misplaced_echo(
    files: KspaceFiles, trajectory: np.ndarray, weights: np.ndarray, coverage: Coverage
) -> list[str]:
    """A warning if the signal does not fall off towards the edge of k-space along some axis."""
    count = max(64, MAX_SAMPLES // weights.shape[1])
    readouts = np.sort(np.random.default_rng(0).permutation(np.flatnonzero(weights.any(1)))[:count])
    is_used = weights[readouts] > 0
    power = np.square(np.abs(files.read(readouts))).sum(1, float)[is_used]
    # Spikes must not decide, and the peak of the echo must still count.
    places = np.abs(trajectory[readouts][is_used])
    power = np.where(places.max(1) < 2, power, power.clip(max=np.percentile(power, 99.8)))
    distances = places / coverage.extent
    sides = {
        axis: [power[side] for side in (along <= 0.25, along <= 0.5, along > 0.5)]
        for axis, along in enumerate(distances.T)
        if coverage.extent[axis] >= 8 and min((along <= 0.25).sum(), (along > 0.5).sum()) > 50
    }
    # Noise is as strong everywhere, and must not hide a faint echo.
    floor = min((outer.mean() for *_, outer in sides.values()), default=0)
    for axis, (core, inner, outer) in sides.items():
        scatter = np.sqrt(outer.var() * (1 / len(core) + 1 / len(outer)))
        has_echo = core.mean() - outer.mean() > 5 * scatter
        noise = floor if has_echo else 0
        if outer.mean() - noise > 0.7 * (inner.mean() - noise):
            return [
                f"The data do not fit the trajectory: along image axis {axis}, the signal is as "
                "strong at the edge of k-space as at its centre. Radial data may have been read as "
                f"Cartesian, or the file may hold only noise. {WRONG_TRAJECTORY}"
            ]
    return []


def oversized_matrix(extent: np.ndarray, matrix: Sequence[int]) -> list[str]:
    """A warning if the trajectory, which reaches `extent` (D,), fills little of the matrix."""
    covered = np.ceil(2 * extent + 0.5).astype(int)
    if not np.any((covered < MIN_COVERED * np.array(matrix)) & (np.array(matrix) >= 16)):
        return []
    return [
        f"The matrix {list(matrix)} is far larger than the {covered.tolist()} that the trajectory "
        "covers, so the image will be blurred, or the body too large for it. The trajectory's unit "
        "is likely misread: set dataset.units. If the unit is right, lower dataset.matrix."
    ]
