"""Which setting won, by how much, and how surely."""

from __future__ import annotations

import math
import statistics
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cmp_to_key

from mocoexp.errors import InputError
from mocoexp.report.metrics import MAIN_METRICS, Metric
from mocoexp.report.pairing import HALF_OF, paired_p, paired_values
from mocoexp.report.ranges import ends_of, untuned
from mocoexp.report.runs import (
    BASELINE,
    FRAMING,
    OF_THE_METHOD,
    Case,
    Run,
    differing_keys,
    varies_within,
)
from mocoexp.report.tuned_table import Table, tuned_tables
from mocoexp.report.tuning import PICKED_ON, Tuning


@dataclass(eq=False)
class Setting:
    """The runs of one method and one choice of values, on one or more cases (scan, seed).

    samples: its metric on each scan, or for each seed when there is only one scan.
    ranked: it ran on all the cases that the ranking uses, and `samples` are of those alone.
    """

    label: str
    runs: list[Run] = field(default_factory=list)
    values: dict[Case, float] = field(default_factory=dict)
    samples: list[float] = field(default_factory=list)
    ranked: bool = False

    @property
    def method(self) -> str:
        return self.runs[0].method

    @property
    def mean(self) -> float:
        return statistics.fmean(self.samples)

    @property
    def spread(self) -> float | None:
        return statistics.stdev(self.samples) if len(self.samples) > 1 else None

    def on(self, cases: Collection[Case]) -> list[float]:
        return _samples({case: self.values[case] for case in cases})

    def paired_with(self, other: Setting, case: Case, key: str) -> tuple[float, float]:
        """Both settings' values on a case, as `paired_values` gives them."""
        ours, theirs = ([run for run in s.runs if run.case == case] for s in (self, other))
        first, second = zip(*(paired_values(a, b, key) for a in ours for b in theirs), strict=True)
        return statistics.fmean(first), statistics.fmean(second)


@dataclass(frozen=True)
class Margin:
    """One setting against another on the cases they share. p is that of a paired t-test."""

    gain: float | None = None
    p: float | None = None


class Comparison:
    """Runs and their settings, each best first. `metric` is None if nothing ranks them.

    keys: the settings in which the finished runs differ. all_keys: the same, of all runs.
    tuning: the methods' picks, if the runs are the trials of a fair comparison. The metric that
        was asked for then judges those picks, and the trials are ranked as they were picked.
    """

    def __init__(self, runs: Sequence[Run], metric: str | None = None) -> None:
        self.finished = [run for run in runs if run.status == "finished"]
        self.others = [run for run in runs if run.status != "finished"]
        self.keys, self.all_keys = differing_keys(self.finished), differing_keys(runs)
        found = dict.fromkeys(key for run in self.finished for key in run.metrics)
        self.metric_keys = [key for key in MAIN_METRICS if key in found]
        self.metric_keys += [key for key in found if key not in MAIN_METRICS]
        self.metric = self._choose_metric(metric)
        self.tuning = Tuning.of(runs, metric)
        if self.tuning:
            self.metric = Metric(PICKED_ON)
        self.setting_keys = [key for key in self.all_keys if self._is_setting(key)]
        self.settings: list[Setting] = []
        self.cases: frozenset[Case] = frozenset()
        self.gains: dict[Run, float | None] = {}
        if self.metric is not None:
            self._rank(self.metric)

    @property
    def baseline(self) -> Setting | None:
        """The best setting of Extreme MRI."""
        return next((setting for setting in self.settings if setting.method == BASELINE), None)

    @property
    def sample_noun(self) -> str:
        return "scans" if len({scan for scan, _ in self.cases}) > 1 else "seeds"

    def margin(self, setting: Setting, other: Setting | None) -> Margin:
        if other is None or other is setting or self.metric is None:
            return Margin()
        shared = setting.values.keys() & other.values.keys()
        if setting.ranked and other.ranked:
            shared &= self.cases
        if not shared:
            return Margin()
        pairs = {case: setting.paired_with(other, case, self.metric.key) for case in shared}
        ours, theirs = (_samples({case: pairs[case][side] for case in shared}) for side in (0, 1))
        gain = self.metric.gain(statistics.fmean(ours), statistics.fmean(theirs))
        return Margin(gain, paired_p([a - b for a, b in zip(ours, theirs, strict=True)]))

    def verdict(self) -> list[str]:
        """A headline, then the sentences that back it."""
        if not self.finished:
            return ["No run has finished"]
        if self.tuning:
            return self.tuning.verdict()
        if self.metric is None:
            return [
                "Nothing ranks these runs",
                "They have no truth and no held-out readouts. Run them with dataset.holdout=0.1.",
            ]
        winner, *rest = (setting for setting in self.settings if setting.ranked)
        score = f"{self.metric.title}: {self.metric.show(winner.mean)}"
        if winner.spread is not None:
            spread = self.metric.show(winner.spread)
            score += f" ± {spread} over {len(winner.samples)} {self.sample_noun}"
        if not rest:
            return [winner.label, f"{score}.", "No other setting ran on the same data."]
        tied = rest[0].mean == winner.mean
        lines = [f"{winner.label} {'ties for first' if tied else 'wins'}", f"{score}."]
        rivals = {rest[0]: "the next best"}
        if self.baseline in rest:
            rivals[self.baseline] = "the best Extreme MRI"
        for rival, role in rivals.items():
            margin = self.margin(winner, rival)
            name = role if rival.label == BASELINE else f"{role} ({rival.label})"
            test = "" if margin.p is None else f", paired t-test p = {margin.p:.2g}"
            lines.append(f"{self.metric.show_gain(margin.gain) or 'Level'} over {name}{test}.")
        if n_unranked := sum(not setting.ranked for setting in self.settings):
            lines.append(f"Not ranked, for lack of some scans or seeds: {n_unranked} settings.")
        return lines

    def cautions(self) -> list[str]:
        """What a reader should know before quoting the ranking."""
        if self.tuning:
            return self.tuning.cautions() + self._rejections()
        lines = []
        for method, best in self._best_of_each().items():
            trials = [s.runs[0] for s in self.settings if s.method == method and s.ranked]
            ends = ends_of(best.runs[0], trials, self.setting_keys)
            findings = [
                f"the {end} {key} that was tried ({best.runs[0].shown(key)})"
                for key, end in ends.items()
            ]
            lines += [untuned(method, findings)] if findings else []
        return lines + self._rejections()

    def tuned_tables(self) -> list[Table]:
        """The tables of a fair comparison; none for other runs."""
        return tuned_tables(self.tuning) if self.tuning else []

    def _best_of_each(self) -> dict[str, Setting]:
        best: dict[str, Setting] = {}
        for setting in self.settings:
            if setting.ranked:
                best.setdefault(setting.method, setting)
        return best

    def _rejections(self) -> list[str]:
        if self.metric is None or self.metric.key not in HALF_OF:
            return []
        shares = {
            method: statistics.fmean(run.metrics.get("heldout_share", 1) for run in best.runs)
            for method, best in self._best_of_each().items()
        }
        listed = ", ".join(f"{name} {share:.0%}" for name, share in shares.items() if share < 1)
        sentence = (
            f"Methods that reject readouts are scored on the share that they keep: {listed}. Their "
            "errors are thus of an easier task. Gains and the order of the methods use only the "
            "readouts that both of two methods keep; heldout_error_all scores every readout."
        )
        return [sentence] if listed else []

    def _choose_metric(self, key: str | None) -> Metric | None:
        if key is not None and key not in self.metric_keys:
            known = ", ".join(self.metric_keys) or "none, as no run has finished"
            raise InputError(f"No finished run has the metric {key!r}. They have: {known}.")
        usable = [name for name in list(MAIN_METRICS)[:2] if name in self.metric_keys]
        counts = {name: sum(name in run.metrics for run in self.finished) for name in usable}
        key = key or max(counts, key=counts.__getitem__, default=None)
        return None if key is None else Metric(key)

    def _is_setting(self, key: str) -> bool:
        if key in FRAMING:
            return varies_within(self.finished, key, lambda run: run.scan)
        return key != "seed" and not key.startswith("dataset.")

    def _keys_of(self, method: str) -> list[str]:
        """What names a method's settings. A key that only other methods vary would tell nothing."""
        runs = [run for run in self.finished + self.others if run.method == method and run.settings]
        return [
            key
            for key in self.setting_keys
            if not key.startswith(OF_THE_METHOD) or varies_within(runs, key, lambda run: method)
        ]

    def _rank(self, metric: Metric) -> None:
        def badness(run: Run) -> float:
            return -metric.sign * run.metrics[metric.key] if metric.key in run.metrics else math.inf

        self.finished.sort(key=badness)
        scored = [run for run in self.finished if metric.key in run.metrics]
        baselines = {run.data_key: run for run in reversed(scored) if run.method == BASELINE}
        own_keys = {method: self._keys_of(method) for method in {run.method for run in scored}}
        groups: dict[tuple[str, ...], Setting] = {}
        repeats = defaultdict(list)
        for run in scored:
            value = run.metrics[metric.key]
            if run.data_key and (baseline := baselines.get(run.data_key)):
                self.gains[run] = metric.gain(*paired_values(run, baseline, metric.key))
            keys = own_keys[run.method]
            exact = (run.method, *(repr(run.settings.get(key, ...)) for key in keys))
            setting = groups.setdefault(exact, Setting(run.label(keys)))
            setting.runs.append(run)
            repeats[setting, run.case].append(value)
        for (setting, case), values in repeats.items():
            setting.values[case] = statistics.fmean(values)

        # Means over different scans cannot be compared: rank on the cases that serve most runs.
        case_sets = [frozenset(setting.values) for setting in groups.values()]

        def worth(cases: frozenset[Case]) -> tuple[bool, int, int]:
            n_covering = sum(cases <= other for other in case_sets)
            return n_covering > 1, n_covering * len(cases), len(cases)

        self.cases = max(dict.fromkeys(case_sets), key=worth)
        for setting in groups.values():
            setting.ranked = self.cases <= setting.values.keys()
            setting.samples = setting.on(self.cases if setting.ranked else setting.values)
        self.settings = sorted(groups.values(), key=lambda s: (not s.ranked, -metric.sign * s.mean))
        if metric.key in HALF_OF and any(run.rejects for run in scored):
            # Errors on different readouts cannot be compared either.
            by_margin = cmp_to_key(lambda a, b: self.margin(b, a).gain or 0)  # type: ignore
            self.settings.sort(key=lambda setting: (not setting.ranked, by_margin(setting)))


def _samples(values: Mapping[Case, float]) -> list[float]:
    """Seeds on one scan are no independent evidence about scans, so they are averaged first."""
    several_scans = len({scan for scan, _ in values}) > 1
    groups = defaultdict(list)
    for case in sorted(values):
        groups[case[0] if several_scans else case].append(values[case])
    return [statistics.fmean(group) for group in groups.values()]
