"""Two methods on the same data: their values side by side, and how sure a difference is."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from mocoexp.report.runs import Run

if TYPE_CHECKING:
    from mocoexp.analysis.heldout import Half

CONFIDENCE = 0.95
# The errors that leave out the readouts which a method rejected.
HALF_OF: dict[str, Half] = {
    "heldout_error": "all",
    "validation_error": "validation",
    "test_error": "test",
}


def paired_values(run: Run, other: Run, key: str) -> tuple[float, float]:
    """A metric of two runs on one scan; a held-out error, on the readouts that both of them keep.

    So a method gains nothing against another by rejecting the readouts that are hard to predict.
    """
    own = run.metrics[key], other.metrics[key]
    if key not in HALF_OF or not (run.rejects or other.rejects) or run.case != other.case:
        return own
    if run.heldout is None or other.heldout is None:
        return own
    common = np.intersect1d(run.heldout.kept, other.heldout.kept)
    ours, theirs = (scores.error(HALF_OF[key], common) for scores in (run.heldout, other.heldout))
    return own if math.isnan(ours) else (ours, theirs)


def paired_p(differences: Sequence[float]) -> float | None:
    """The two-sided p of a paired t-test; None without two pairs whose differences vary."""
    n_pairs = len(differences)
    if n_pairs < 2 or (spread := statistics.stdev(differences)) <= 1e-12 * max(
        map(abs, differences)
    ):
        return None
    t = statistics.fmean(differences) / spread * math.sqrt(n_pairs)
    return float(2 * special.stdtr(n_pairs - 1, -abs(t)))


def interval(samples: Sequence[float]) -> tuple[float, float] | None:
    """Student's confidence interval of the mean; None for fewer than two samples."""
    if (count := len(samples)) < 2:
        return None
    t = float(special.stdtrit(count - 1, (1 + CONFIDENCE) / 2))
    mean, half_width = statistics.fmean(samples), t * statistics.stdev(samples) / math.sqrt(count)
    return mean - half_width, mean + half_width
