"""`mocoexp.table`: runs as a data frame, and their summary as a file for a paper."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from mocoexp.report.comparison import Comparison
from mocoexp.report.listing import printable
from mocoexp.report.output import check_finished, check_target, warn_of, writing
from mocoexp.report.paper.labels import Labels
from mocoexp.report.paper.summary import Summary
from mocoexp.report.paper.typesetting import FORMATS
from mocoexp.report.runs import Run, gather_runs

if TYPE_CHECKING:
    import pandas

log = logging.getLogger(__name__)


def table(
    runs: Any,
    out: str | os.PathLike[str] | None = None,
    *,
    summary: bool = False,
    metrics: Sequence[str] | None = None,
    baseline: str | None = None,
    labels: Mapping[str, str] | None = None,
) -> pandas.DataFrame:
    """A row for each run, failed ones too: its subject, the settings that differ, and its metrics.

    runs: a folder above runs, or a `Result`; or a list of those, or a dict of them by label.
    out: a .csv, .md or .tex file for the summary, which has a row for each setting, with means,
        standard deviations and paired gains over subjects.
    summary: return that summary, in place of the runs.
    metrics: the summary's columns. Gains are in the first.
    baseline: the method, run or label that gains are against; by default the best Extreme MRI,
        or else the best setting.
    labels: your own text for a method, a run's name, a config key or a metric.
    """
    import pandas

    found = gather_runs(runs)
    if summary or out is not None:
        summarised = summarise(found, out, metrics, baseline, labels)
        if summary:
            return pandas.DataFrame(summarised.records()).fillna(float("nan")).infer_objects()
    comparison = Comparison(found)
    names = Labels(comparison, labels)
    label_of = {run: names.setting(setting) for setting in comparison.given for run in setting.runs}
    records = []
    for run in found:
        record: dict[str, Any] = {"run": run.name, "method": run.method}
        record |= {"label": label_of.get(run), "subject": run.subject, "group": run.group}
        record |= {key: _value(run, key) for key in comparison.all_keys}
        record |= {key: run.metrics.get(key, float("nan")) for key in comparison.metric_keys}
        record |= {"picked": comparison.tuning.is_picked(run)} if comparison.tuning else {}
        record |= {"status": run.status, "error": run.error, "warnings": " ".join(run.warnings)}
        records.append(record | {"folder": run.folder and str(run.folder)})
    return pandas.DataFrame(records)


def summarise(
    runs: Sequence[Run],
    out: str | os.PathLike[str] | None,
    metrics: Sequence[str] | None,
    baseline: str | None,
    labels: Mapping[str, str] | None,
) -> Summary:
    """Write the summary to `out`, if that is given, and log all that casts doubt on it."""
    path = None if out is None else check_target(out, "The table", FORMATS)
    metrics = [metrics] if isinstance(metrics, str) else metrics
    comparison = Comparison(runs, metrics[0] if metrics else None)
    check_finished(comparison)
    summary = Summary(comparison, Labels(comparison, labels), metrics, baseline)
    if path:
        with writing(path) as temporary:
            temporary.write_text(FORMATS[path.suffix.lower()](summary), "utf-8", "replace")
    for sentence in comparison.cautions():
        log.warning("%s", printable(sentence))
    warn_of(run for setting in comparison.contenders() for run in setting.runs)
    return summary


def _value(run: Run, key: str) -> Any:
    """Numbers stay numbers. A list becomes text, by which a data frame can be grouped."""
    value = run.settings.get(key)
    return value if value is None or isinstance(value, int | float) else run.shown(key)
