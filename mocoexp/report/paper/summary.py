"""A paper's table: a row for each setting, with means, spreads and paired gains over subjects."""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mocoexp.errors import InputError
from mocoexp.report.comparison import Comparison, Setting
from mocoexp.report.metrics import Metric
from mocoexp.report.pairing import CONFIDENCE, Difference, by_subject
from mocoexp.report.paper.labels import Labels
from mocoexp.report.runs import BASELINE, Run
from mocoexp.report.tuning import JUDGED_ON

USUAL_METRICS = ("psnr_db", "ssim", "nrmse", "heldout_error", "motion_error_mm")


@dataclass(frozen=True)
class Row:
    """samples: for each metric, its value on each subject; empty unless every run has it.

    is_complete: it ran on the scans that the other rows share. wins: by the report's rule.
    """

    group: str
    label: str
    n_subjects: int
    samples: list[list[float]]
    gain: Difference
    is_complete: bool
    wins: bool


class Summary:
    """The first of `metrics` is the one that gains and wins are judged by."""

    def __init__(
        self,
        comparison: Comparison,
        labels: Labels,
        metrics: Sequence[str] | None = None,
        baseline: str | None = None,
    ) -> None:
        self.labels, self.metrics = labels, _choose_metrics(comparison, metrics)
        contenders = comparison.contenders()
        if baseline is None:
            usual = (setting for setting in contenders if setting.method == BASELINE)
            self.baseline = next(usual, contenders[0])
        else:
            self.baseline = labels.find(str(baseline), contenders)
        in_order = [run for setting in comparison.given for run in setting.runs]
        contenders.sort(key=lambda setting: min(map(in_order.index, setting.runs)))
        groups = list(dict.fromkeys(run.group for run in in_order))
        self.has_groups = len(groups) > 1
        self.rows = [row for group in groups for row in self._rows(contenders, group)]
        self.has_gains = any(row.gain.gains for row in self.rows)

    def records(self) -> list[dict[str, Any]]:
        """Each row's numbers at full precision, one to a column."""
        records, unit = [], "db" if self.metrics[0].gain_unit == "dB" else "percent"
        for row in self.rows:
            record: dict[str, Any] = {"group": row.group} if self.has_groups else {}
            record |= {"method": row.label, "subjects": row.n_subjects}
            for metric, samples in zip(self.metrics, row.samples, strict=True):
                name = self.labels.given.get(metric.key, metric.key)
                record[name], record[f"{name}_sd"] = _mean_and_sd(samples)
            if self.has_gains:
                low, high = row.gain.interval or (None, None)
                gains = {"": row.gain.mean, "_low": low, "_high": high}
                record |= {f"gain_{unit}{end}": value for end, value in gains.items()}
            records.append(record | {"complete": row.is_complete, "wins": row.wins})
        return records

    def texts(self) -> list[list[str]]:
        """The headings, and then each row, as they are printed."""
        metric = self.metrics[0]
        titles = [self.labels.metric(each) for each in self.metrics]
        gain = f"Gain in {titles[0].partition(',')[0]}, {metric.gain_unit}"
        lines = [["Group", "Method", "n", *titles, gain]]
        for row in self.rows:
            cells = [_shown(*pair) for pair in zip(self.metrics, row.samples, strict=True)]
            label = row.label + " †" * (not row.is_complete)
            gain = str(row.gain).replace(f" {metric.gain_unit}", "")
            lines.append([row.group, label, str(row.n_subjects), *cells, gain])
        return [line[not self.has_groups : None if self.has_gains else -1] for line in lines]

    def notes(self) -> list[str]:
        """What a caption must say."""
        has_spread = any(row.n_subjects > 1 for row in self.rows)
        notes = ["Values are of one subject, so no difference is tested."]
        if has_spread:
            notes = ["Values are the mean ± standard deviation over n subjects."]
        if self.has_gains:
            ends = f", with {CONFIDENCE:.0%} intervals in brackets" * has_spread
            rival = self.labels.setting(self.baseline)
            notes.append(f"Gains are paired against {rival}{ends}; positive is better.")
        if any(row.wins for row in self.rows):
            notes.append("Bold marks a row whose interval against every other lies above zero.")
        if not all(row.is_complete for row in self.rows):
            notes.append("† Lacks some scans or seeds, so its means cannot be compared.")
        return notes

    def _rows(self, settings: Sequence[Setting], group: str) -> list[Row]:
        def runs_of(setting: Setting) -> list[Run]:
            return [run for run in setting.counted or setting.runs if run.group == group]

        def lead(setting: Setting, other: Setting) -> Difference:
            theirs = runs_of(other) if other is not setting else []
            return Difference.between(runs_of(setting), theirs, self.metrics[0])

        rows = []
        for setting in filter(runs_of, settings):
            runs = runs_of(setting)
            samples = [
                by_subject((run, run.metrics[metric.key]) for run in runs)
                if all(metric.key in run.metrics for run in runs)
                else []
                for metric in self.metrics
            ]
            rivals = [other for other in settings if other.ranked and other is not setting]
            wins = setting.ranked and all(lead(setting, other).is_win for other in rivals)
            rows.append(
                Row(
                    group,
                    self.labels.setting(setting),
                    len({run.subject for run in runs}),
                    samples,
                    lead(setting, self.baseline),
                    is_complete=setting.ranked or not setting.counted,
                    wins=wins and bool(rivals),
                )
            )
        return rows


def _choose_metrics(comparison: Comparison, keys: Sequence[str] | None) -> list[Metric]:
    known = comparison.metric_keys
    if not keys:
        # The held-out error of a pick includes the readouts that it was picked on.
        usual = [JUDGED_ON, *USUAL_METRICS] if comparison.tuning else [*USUAL_METRICS]
        keys = [k for k in usual if k in known and not (comparison.tuning and "heldout" in k)]
        if comparison.metric and not comparison.tuning:
            keys = list(dict.fromkeys([comparison.metric.key, *keys]))
    if not keys:
        raise InputError(
            "These runs have no score. Run them with dataset.holdout=0.1, or choose among their "
            f"metrics: {', '.join(known) or 'they have none'}."
        )
    if unknown := [key for key in keys if key not in known]:
        raise InputError(
            f"No finished run has the metric {unknown[0]!r}. They have: {', '.join(known)}."
        )
    return [Metric(key) for key in keys]


def _mean_and_sd(samples: Sequence[float]) -> tuple[float | None, float | None]:
    mean = statistics.fmean(samples) if samples else None
    return mean, statistics.stdev(samples) if len(samples) > 1 else None


def _shown(metric: Metric, samples: Sequence[float]) -> str:
    """The spread has as many decimals as the mean."""
    mean, spread = _mean_and_sd(samples)
    text = metric.show(mean)
    if spread is None:
        return text
    decimals = len(text.partition(".")[2])
    return f"{text} ± {metric.show(spread) if 'e' in text else f'{spread:.{decimals}f}'}"
