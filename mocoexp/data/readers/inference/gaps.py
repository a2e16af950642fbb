"""How wide a field of view a scan on curved readouts needs, when its file does not say.

The samples along a spoke set its field of view. Those along a spiral arm do not: they may lie far
apart, with the next arm close by, or the other way round. So the signal is asked. A body of width W
makes it smooth over 1 / W, and each sample near k = 0 can then be told from those around it.
"""

from __future__ import annotations

import math

import numpy as np

from mocoexp.data.readers.common.signal import read_rows
from mocoexp.data.readers.inference.units import Extent
from mocoexp.data.scan import Readouts

MOST_ROWS, MOST_ROW_SAMPLES, MOST_SAMPLES = 256, 2**19, 500
REACHES = {2: 4.5, 3: 2.2}  # of the samples that test a width, in cycles across it
RIDGE = 1e-2
GROWTH, N_GROWTHS = 1.2, 16
CLEAR_MISFIT, SMALL_MISFIT = 0.01, 0.002
# A smooth fit reaches a little beyond its own width, so the body is wider than the one found.
MARGINS = {2: 1.45, 3: 1.7}
# A field of view up to this many times too wide is left for the automatic one to crop.
MOST_OVERSAMPLING = 4


class CentreSamples:
    """Some readouts of a scan, or of a stack's central partition, in the trajectory's own unit."""

    def __init__(self, kspace: Readouts, trajectory: np.ndarray, extent: Extent) -> None:
        off_centre = np.abs(trajectory[:, 0, ~extent.swept]).sum(1)
        rows = np.random.default_rng(0).permutation(np.flatnonzero(off_centre == off_centre.min()))
        rows = np.sort(rows[: min(MOST_ROWS, max(1, MOST_ROW_SAMPLES // trajectory.shape[1]))])
        points = trajectory[rows][..., extent.swept].reshape(-1, int(extent.swept.sum()))
        order = np.random.default_rng(0).permutation(len(points))
        self.points = points[order].astype(float)
        self.values = read_rows(kspace, rows).reshape(-1, len(points)).T[order]
        self.radii = np.linalg.norm(self.points, axis=1)

    def misfit(self, width: float) -> float:
        """The share of the signal that a body no wider than `width` leaves unpredicted.

        It is infinite where there are too few samples to tell.
        """
        reach = REACHES.get(self.points.shape[1], REACHES[2])
        near = np.flatnonzero(self.radii * width <= reach)[:MOST_SAMPLES]
        if len(near) < MOST_SAMPLES / 10 or not self.values[near].any():
            return math.inf
        kernel = np.ones((len(near), len(near)))
        for along in self.points[near].T:
            kernel *= np.sinc(width * (along[:, None] - along))
        inverse = np.linalg.inv(kernel + RIDGE * np.eye(len(near)))
        errors = inverse @ self.values[near] / inverse.diagonal()[:, None]  # each one left out
        return float(np.sum(np.abs(errors) ** 2) / np.sum(np.abs(self.values[near]) ** 2))


def gap_that_matters(kspace: Readouts, trajectory: np.ndarray, extent: Extent) -> float:
    """One over the field of view: the step along a readout, unless the body's width denies it."""
    if not extent.is_curved or not math.isfinite(extent.step):
        return extent.step
    samples, own = CentreSamples(kspace, trajectory, extent), 1 / extent.step
    misfits = {own: samples.misfit(own)}
    width, margin = own, MARGINS.get(samples.points.shape[1], MARGINS[2])
    if CLEAR_MISFIT < misfits[own] < math.inf:
        while len(misfits) <= N_GROWTHS and SMALL_MISFIT < misfits[width] < math.inf:
            width *= GROWTH
            misfits[width] = samples.misfit(width)
        if (least := min(misfits.values())) > misfits[own] / 5:
            return extent.step
        width = min(w for w, misfit in misfits.items() if misfit <= max(SMALL_MISFIT, 2 * least))
    else:
        narrower = own / MOST_OVERSAMPLING / margin
        while narrower * extent.peak > 4:
            if samples.misfit(narrower) <= SMALL_MISFIT:
                width = narrower
            narrower /= GROWTH
        if width == own:
            return extent.step
    # A whole number of voxels then fills the field, at the size that the trajectory's reach gives.
    return extent.peak / math.ceil(margin * width * extent.peak)
