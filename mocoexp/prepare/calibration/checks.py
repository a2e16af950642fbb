"""What shows before any fit: that the subject moves, or that the trajectory is wrong."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mocoexp.prepare.calibration.centre_model import CentreFit
from mocoexp.prepare.density import Coverage
from mocoexp.prepare.kspace_files import KspaceFiles

# A shell's inner and outer radius, and the most of its signal that motion leaves unexplained.
SHELLS = ((1.2, 2.2, 0.3), (2.2, 3.2, 0.45), (3.2, 5.1, 0.6))
MIN_COVERED = 0.4
MAX_SAMPLES = 2**18
WRONG_TRAJECTORY = (
    "The trajectory is likely not the one that was played: check its angles, its order, its axes "
    "and its units with `mocoexp inspect`, or name the right one with dataset.trajectory."
)


def disagreement(fit: CentreFit, noise_power: float) -> list[str]:
    """A warning if readouts that cross near the centre of k-space do not agree there.

    noise_power: at most this, summed over the fit's coils, in the unit of the scan's k-space.
    """
    model = fit.model
    if len(model.centre.axes) < 2:
        return []
    radii = np.linalg.norm(model.points(fit.values)[fit.rows, fit.columns], axis=-1)
    noise = noise_power / model.centre.unit**2
    for inner, outer, limit in SHELLS:
        is_in = (radii >= inner) & (radii < outer) & model.is_trusted[fit.rows]
        left, signal = (
            float(np.square(np.abs(values[:, is_in])).sum()) - noise * is_in.sum()
            for values in (fit.leftover, fit.measured)
        )
        # A shell with next to no signal, as when the body echoes elsewhere, tells nothing.
        if left > limit * signal > 3 * noise * is_in.sum() and left > 0.05 * fit.error:
            return [
                "The data do not fit the trajectory: where readouts cross near the centre of "
                f"k-space, they disagree on {min(left / signal, 1):.0%} of the signal. "
                f"{WRONG_TRAJECTORY} Gradient delays do this too, unless prepare.calibrate is on."
            ]
    return []


def changes_in_time(fit: CentreFit) -> bool:
    """Whether what still images leave at the centre is alike in neighbouring readouts."""
    model = fit.model
    radii = np.linalg.norm(model.points(fit.values)[fit.rows, fit.columns], axis=-1)
    is_central = (radii < radii.min() + 0.6) & (model.centre.planes == 0)[fit.rows]
    is_central &= model.is_trusted[fit.rows]
    firsts = np.unique(fit.rows[is_central], return_index=True)[1]
    if len(firsts) < 12:
        return False
    left = np.add.reduceat(fit.leftover[:, is_central], firsts, axis=1)
    likeness = np.vdot(left[:, 1:], left[:, :-1]).real / (np.vdot(left, left).real + 1e-30)
    return bool(
        np.ptp(model.gains[model.is_trusted]) > 0.2 or likeness > max(0.1, 3 / np.sqrt(len(firsts)))
    )


def misplaced_echo(
    files: KspaceFiles, trajectory: np.ndarray, weights: np.ndarray, coverage: Coverage
) -> list[str]:
    """A warning if the signal does not fall off towards the edge of k-space along some axis."""
    count = max(64, MAX_SAMPLES // weights.shape[1])
    readouts = np.sort(np.random.default_rng(0).permutation(np.flatnonzero(weights.any(1)))[:count])
    is_used = weights[readouts] > 0
    power = np.square(np.abs(files.read(readouts))).sum(1)[is_used]
    # Spikes must not decide, and the peak of the echo must still count.
    power = np.minimum(power, np.percentile(power, 99.8))
    distances = np.abs(trajectory[readouts][is_used]) / coverage.extent
    for axis in np.flatnonzero(coverage.extent >= 8):
        inner, outer = (power[(distances[:, axis] > 0.5) == is_outer] for is_outer in (False, True))
        if min(len(inner), len(outer)) > 50 and outer.mean() > 0.7 * inner.mean():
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
        "is likely misread: set dataset.units, or give a smaller dataset.matrix."
    ]
