"""Which setting leads, by how much, and how surely."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cmp_to_key
from pathlib import Path

from mocoexp.errors import InputError
from mocoexp.report.metrics import MAIN_METRICS, Metric
from mocoexp.report.pairing import HALF_OF, Difference, by_subject, claim, paired_values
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

    keys: those whose values tell it from the other settings.
    ranked: it ran on all the cases that the ranking uses.
    counted: its scored runs; if it is ranked, only those on these cases.
    samples: their metric on each subject.
    """

    label: str
    keys: Sequence[str] = ()
    runs: list[Run] = field(default_factory=list)
    ranked: bool = False
    counted: list[Run] = field(default_factory=list)
    samples: list[float] = field(default_factory=list)

    @property
    def method(self) -> str:
        return self.runs[0].method

    @property
    def mean(self) -> float:
        return statistics.fmean(self.samples)

    @property
    def spread(self) -> float | None:
        return statistics.stdev(self.samples) if len(self.samples) > 1 else None


class Comparison:
    """Runs and their settings, each best first. `metric` is None if nothing ranks them.

    keys: the settings in which the finished runs differ. all_keys: the same, of all runs.
    given: every setting of the finished runs, in their order. settings: those that have a score.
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
        self.given = self._group()
        self.settings: list[Setting] = []
        self.cases: frozenset[Case] = frozenset()
        self.gains: dict[Run, float | None] = {}
        if self.metric is not None:
            self._rank(self.metric)

    @property
    def baseline(self) -> Setting | None:
        """The best setting of Extreme MRI."""
        return next((setting for setting in self.settings if setting.method == BASELINE), None)

    def contenders(self) -> list[Setting]:
        """What a paper would show, best first: each setting, or each tuned method's picks."""
        if not self.tuning:
            return self.settings + [s for s in self.given if s not in self.settings]
        whole = len(self.tuning.cases)
        picks = {tuned.method: list(tuned.picks.values()) for tuned in self.tuning.methods}
        return [Setting(name, (), x, len(x) == whole, x) for name, x in picks.items() if x]

    def margin(self, setting: Setting, other: Setting) -> Difference:
        assert self.metric is not None
        theirs = other.counted if other is not setting else []
        return Difference.between(setting.counted, theirs, self.metric)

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
        best, *rest = (setting for setting in self.settings if setting.ranked)
        score = f"{self.metric.title}: {self.metric.show(best.mean)}"
        if best.spread is not None:
            score += f" ± {self.metric.show(best.spread)} over {len(best.samples)} subjects"
        if not rest:
            return [best.label, f"{score}.", "No other setting ran on the same data."]
        roles = {rest[0]: "the next best"}
        if self.baseline in rest:
            roles[self.baseline] = "the best Extreme MRI"
        names = {s: role + f" ({s.label})" * (s.label != BASELINE) for s, role in roles.items()}
        leads = {names.get(rival, rival.label): self.margin(best, rival) for rival in rest}
        verb, backing = claim(leads, names.values())
        lines = [f"{best.label} {verb}", f"{score}.", *backing]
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
        if key not in FRAMING and (key == "seed" or key.startswith("dataset.")):
            return False
        if key in FRAMING or any(key in run.subject_keys for run in self.finished):
            return varies_within(self.finished, key, lambda run: run.scan)
        # A file, such as a mask or another program's images, usually belongs to one scan.
        if any(Path(run.shown(key)).is_absolute() for run in self.finished):
            return varies_within(self.finished, key, lambda run: run.method + run.scan)
        return True

    def _keys_of(self, method: str) -> list[str]:
        """What names a method's settings. A key that only other methods vary would tell nothing."""
        runs = [run for run in self.finished + self.others if run.method == method and run.settings]
        return [
            key
            for key in self.setting_keys
            if not key.startswith(OF_THE_METHOD) or varies_within(runs, key, lambda run: method)
        ]

    def _group(self) -> list[Setting]:
        own_keys = {name: self._keys_of(name) for name in {run.method for run in self.finished}}
        groups: dict[tuple[str, ...], Setting] = {}
        for run in self.finished:
            keys = own_keys[run.method]
            exact = (run.label_given, run.method, *(repr(run.settings.get(k, ...)) for k in keys))
            label = run.label_given or run.label(keys) or run.name
            groups.setdefault(exact if run.settings else (label,), Setting(label, keys)).runs += [
                run
            ]
        return list(groups.values())

    def _rank(self, metric: Metric) -> None:
        def badness(run: Run) -> float:
            return -metric.sign * run.metrics[metric.key] if metric.key in run.metrics else math.inf

        self.finished.sort(key=badness)
        scored = [run for run in self.finished if metric.key in run.metrics]
        baselines = {run.data_key: run for run in reversed(scored) if run.method == BASELINE}
        for run in scored:
            if run.data_key and (baseline := baselines.get(run.data_key)):
                self.gains[run] = metric.gain(*paired_values(run, baseline, metric.key))
        for setting in self.given:
            setting.counted = [run for run in setting.runs if metric.key in run.metrics]
        # Means over different scans cannot be compared: rank on the cases that serve most runs.
        cases_of = {s: frozenset(run.case for run in s.counted) for s in self.given if s.counted}

        def worth(cases: frozenset[Case]) -> tuple[bool, int, int]:
            n_covering = sum(cases <= other for other in cases_of.values())
            return n_covering > 1, n_covering * len(cases), len(cases)

        self.cases = max(dict.fromkeys(cases_of.values()), key=worth)
        for setting, cases in cases_of.items():
            setting.ranked = self.cases <= cases
            if setting.ranked:
                setting.counted = [run for run in setting.counted if run.case in self.cases]
            setting.samples = by_subject((run, run.metrics[metric.key]) for run in setting.counted)
        self.settings = sorted(cases_of, key=lambda s: (not s.ranked, -metric.sign * s.mean))
        if metric.key in HALF_OF and any(run.rejects for run in scored):
            # Errors on different readouts cannot be compared either.
            by_margin = cmp_to_key(lambda a, b: self.margin(b, a).mean or 0)  # type: ignore
            self.settings.sort(key=lambda setting: (not setting.ranked, by_margin(setting)))
