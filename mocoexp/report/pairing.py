"""Two methods on the same data: their values side by side, and how sure a difference is."""

from __future__ import annotations

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from mocoexp.report.metrics import Metric
from mocoexp.report.runs import Case, Run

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


def by_subject(values: Iterable[tuple[Run, float]]) -> list[float]:
    """Further scans, slices or fits of one subject tell nothing of others, so they are averaged."""
    groups = defaultdict(list)
    for run, value in values:
        groups[run.subject].append(value)
    return [statistics.fmean(groups[subject]) for subject in sorted(groups)]


@dataclass(frozen=True)
class Difference:
    """How much better one setting is than another: a gain on each subject that both ran on."""

    metric: Metric
    gains: list[float]

    @classmethod
    def between(cls, ours: Iterable[Run], theirs: Iterable[Run], metric: Metric) -> Difference:
        rivals: dict[Case, list[Run]] = defaultdict(list)
        for run in theirs:
            rivals[run.case] += [run] * (metric.key in run.metrics)
        gains = [
            (run, metric.gain(*paired_values(run, rival, metric.key)))
            for run in ours
            for rival in rivals[run.case]
            if metric.key in run.metrics and rival is not run
        ]
        return cls(metric, by_subject((run, gain) for run, gain in gains if gain is not None))

    @property
    def mean(self) -> float | None:
        return statistics.fmean(self.gains) if self.gains else None

    @property
    def interval(self) -> tuple[float, float] | None:
        """Student's confidence interval of the mean; None for fewer than two subjects."""
        if (count := len(self.gains)) < 2:
            return None
        t = float(special.stdtrit(count - 1, (1 + CONFIDENCE) / 2))
        mean, error = statistics.fmean(self.gains), statistics.stdev(self.gains) / math.sqrt(count)
        return mean - t * error, mean + t * error

    @property
    def is_win(self) -> bool:
        """The one rule for every claim: the interval over subjects lies above zero."""
        return self.interval is not None and self.interval[0] > 0

    def __str__(self) -> str:
        text, ends = self.metric.show_gain(self.mean), self.interval
        return text if ends is None else f"{text} ({ends[0]:+.2f} to {ends[1]:+.2f})"


def claim(leads: Mapping[str, Difference], named: Iterable[str]) -> tuple[str, list[str]]:
    """The verb for the best setting, and the sentences that back it.

    leads: over each rival, by name, the next best first. named: the rivals that get a sentence.
    """
    first = next(iter(leads.values()))
    unsure = [name for name, lead in leads.items() if not lead.is_win]
    lines = []
    for name in dict.fromkeys([*named, *unsure[:1]]):
        if gains := leads[name].gains:
            count = f"; better on {sum(gain > 0 for gain in gains)} of {len(gains)} subjects"
            lines.append(f"{leads[name]} over {name}{count * (len(gains) > 1)}.")
    if first.interval is None:
        lines.append("One subject gives no interval, so the lead may not hold on another.")
    else:
        doubt = " Where one includes zero, the lead may be chance." * bool(unsure)
        lines.append(f"Brackets hold {CONFIDENCE:.0%} intervals over subjects.{doubt}")
    return "ties for first" if first.mean == 0 else "leads" if unsure else "wins", lines
