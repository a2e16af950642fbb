"""A fair comparison: settings are picked on validation readouts, and judged on test ones."""

from __future__ import annotations

import statistics
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from mocoexp.pipeline.sweep.ranges_file import read_ranges
from mocoexp.report.metrics import Metric
from mocoexp.report.pairing import HALF_OF, Difference, by_subject, claim
from mocoexp.report.ranges import ends_of, untuned
from mocoexp.report.runs import BASELINE, Case, Run

PICKED_ON, JUDGED_ON = "validation_error", "test_error"


def pick(trials: Iterable[Run]) -> dict[Case, Run]:
    """On each scan, the finished trial with the least validation error."""
    scored = (run for run in trials if PICKED_ON in run.metrics)
    return {run.case: run for run in sorted(scored, key=lambda run: -run.metrics[PICKED_ON])}


def mean_of(runs: Iterable[Run], key: str) -> float | None:
    """A metric's mean over subjects; None unless every run has it."""
    runs = list(runs)
    if not runs or any(key not in run.metrics for run in runs):
        return None
    return statistics.fmean(by_subject((run, run.metrics[key]) for run in runs))


@dataclass(eq=False)
class Tuned:
    """A method's trials in the order that they were drawn, failed ones too, and its picks."""

    method: str
    trials: list[Run]
    picks: dict[Case, Run] = field(init=False)

    def __post_init__(self) -> None:
        self.picks = pick(self.trials)

    def mean(self, key: str) -> float | None:
        return mean_of(self.picks.values(), key)

    def trials_on(self, case: Case) -> list[Run]:
        return [run for run in self.trials if run.case == case]

    @property
    def n_trials(self) -> int:
        """The fewest that ended on any scan. A trial that failed has used its turn."""
        ended = Counter(run.case for run in self.trials if run.status in ("finished", "failed"))
        return min((ended[run.case] for run in self.trials), default=0)


class Tuning:
    """The methods of a fair comparison, best first by `metric` of their picks.

    ranges: for each method, the overrides that its trials were drawn from.
    """

    def __init__(self, runs: Sequence[Run], ranges: Mapping[str, Sequence[str]], metric: Metric):
        self.ranges, self.metric = ranges, metric
        names = dict.fromkeys(run.method for run in runs if run.settings)
        methods = [
            Tuned(name, [r for r in runs if r.method == name and r.settings]) for name in names
        ]
        self.cases = {run.case for run in runs if run.settings}
        self.n_subjects = len({run.subject for run in runs if run.settings})

        def standing(tuned: Tuned) -> tuple[int, int]:
            leads = (self.difference(tuned, other).mean or 0 for other in methods)
            return len(tuned.picks), sum(lead > 0 for lead in leads)

        self.methods = sorted(methods, key=standing, reverse=True)
        self.baseline = next((tuned for tuned in methods if tuned.method == BASELINE), None)

    @classmethod
    def of(cls, runs: Sequence[Run], metric: str | None = None) -> Tuning | None:
        """None unless all the runs are trials of fair comparisons, and some have been scored."""
        ranges: dict[str, list[str]] = {}
        for folder in dict.fromkeys(run.folder and run.folder.parent for run in runs):
            if folder is None or (stated := read_ranges(folder)) is None:
                return None
            ranges |= stated
        return cls(runs, ranges, Metric(metric or JUDGED_ON)) if pick(runs) else None

    def is_picked(self, run: Run) -> bool:
        return any(tuned.picks.get(run.case) is run for tuned in self.methods)

    def keys_of(self, tuned: Tuned) -> list[str]:
        return [line.partition("=")[0].lstrip("+") for line in self.ranges.get(tuned.method, [])]

    def difference(self, tuned: Tuned, other: Tuned | None, key: str | None = None) -> Difference:
        theirs = other.picks.values() if other else ()
        return Difference.between(tuned.picks.values(), theirs, Metric(key or self.metric.key))

    def verdict(self) -> list[str]:
        """A headline, then the sentences that back it."""
        best, *rest = self.methods
        subjects = "one subject" if self.n_subjects == 1 else f"{self.n_subjects} subjects"
        value = self.metric.show(best.mean(self.metric.key)) or "not known"
        score = (
            f"{self.metric.title}: {value} on {subjects}, with settings picked on other readouts."
        )
        if not rest:
            return [best.method, score]
        leads = {rival.method: self.difference(best, rival) for rival in rest}
        verb, lines = claim(leads, [rest[0].method, *[BASELINE] * (BASELINE in leads)])
        return [f"{best.method} {verb} after tuning", score, *lines]

    def cautions(self) -> list[str]:
        """Each way in which the comparison falls short of a fair one."""
        lines = [line for tuned in self.methods if (line := self._at_an_end(tuned))]
        budgets = {t.method: t.n_trials for t in self.methods if self.ranges.get(t.method)}
        if len(set(budgets.values())) > 1:
            listed = ", ".join(f"{method} {count}" for method, count in budgets.items())
            lines.append(
                f"The methods had unequal numbers of trials on each scan: {listed}. Run the sweep "
                "again to finish it, or give more values to a method that has too few."
            )
        for tuned in self.methods:
            if n_missing := len(self.cases - tuned.picks.keys()):
                lines.append(
                    f"{tuned.method} has no finished trial on {n_missing} of {len(self.cases)} "
                    "scans. Its figures are of the others, and it is ranked last."
                )
        if names := [t.method for t in self.methods if any(map(_stops_on_both_halves, t.trials))]:
            lines.append(
                f"Early stopping saw the test readouts of {', '.join(names)}, which flatters it. "
                "Give that callback readouts=validation."
            )
        if self.metric.key in HALF_OF.keys() - {JUDGED_ON}:
            lines.append(
                f"The settings were picked on readouts that {self.metric.key} includes, so it "
                f"flatters them. Report {JUDGED_ON}."
            )
        return lines

    def _at_an_end(self, tuned: Tuned) -> str:
        """Among few trials a pick is often at an end by chance, so most scans must agree."""
        counts = Counter(
            end
            for case, run in tuned.picks.items()
            for end in ends_of(run, tuned.trials_on(case), self.keys_of(tuned)).items()
        )
        findings = [
            f"the {end} {key} that was tried, on {count} of {len(tuned.picks)} scans"
            for (key, end), count in counts.items()
            if 2 * count > len(tuned.picks)
        ]
        cure = f"Raise search.n_trials, or extend search.ranges.{tuned.method} at that end."
        return untuned(tuned.method, findings, cure) if findings else ""


def _stops_on_both_halves(run: Run) -> bool:
    return any(
        run.settings.get(key.replace("_target_", "readouts")) != "validation"
        for key, value in run.settings.items()
        if key.endswith("._target_") and str(value).endswith(".HeldoutStopping")
    )
