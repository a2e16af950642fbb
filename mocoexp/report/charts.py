"""The numbers behind the page's charts, as plain containers that its script draws."""

from __future__ import annotations

import csv
import math
import statistics
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from mocoexp.analysis.store import Findings
from mocoexp.report.comparison import Comparison, Setting
from mocoexp.report.runs import Run
from mocoexp.report.tuning import Tuned, Tuning, mean_of, pick

Chart = dict[str, Any]
MAX_LINES = 10
N_LOSS_POINTS = 40
N_CURVE_POINTS = 600


def sweep_charts(comparison: Comparison) -> list[Chart]:
    """The metric against each swept setting: a line for each method and value of the others."""
    metric, keys = comparison.metric, comparison.setting_keys
    ranked = [setting for setting in comparison.settings if setting.ranked]
    charts = tuning_charts(comparison.tuning) if comparison.tuning else []
    for key in keys if metric else []:
        holders = [setting for setting in ranked if key in setting.runs[0].settings]
        lines = _lines(holders, key, [other for other in keys if other != key])
        note = ""
        if not 0 < len(lines) <= MAX_LINES:
            lines, note = _lines(holders, key, []), "the best over the other settings"
        if not lines:
            continue
        values = {
            shown: setting.runs[0].settings[key]
            for line in lines.values()
            for shown, setting in line.items()
        }
        numeric = all(type(x) in (int, float) and math.isfinite(x) for x in values.values())
        order = sorted(values, key=lambda shown: natural(values[shown]))
        # Zero, as when a penalty is left out, has no place on a logarithmic axis.
        evenly = not numeric or (values[order[0]] <= 0 and len(order) <= 12)
        places = {shown: i if evenly else values[shown] for i, shown in enumerate(order)}
        series = [
            {
                "label": label,
                "x": [places[shown] for shown in order if shown in line],
                "y": [line[shown].mean for shown in order if shown in line],
                "spread": [line[shown].spread for shown in order if shown in line],
            }
            for label, line in lines.items()
        ]
        lowest, highest = places[order[0]], places[order[-1]]
        charts.append(
            {
                "title": f"{metric and metric.title} against {key}",
                "note": note,
                "xLabel": key,
                "categories": order if evenly else None,
                "logX": not evenly and 0 < 20 * lowest <= highest,
                "dots": True,
                "series": series,
            }
        )
    return charts


def tuning_charts(tuning: Tuning) -> list[Chart]:
    """How good each method's picks are when the time for a fit is limited, and when trials are."""
    limits = {
        "seconds that a fit may take": _trials_by_time,
        "number of trials": _trials_by_count,
    }
    charts = []
    for label, allowed in limits.items():
        series: list[Chart] = []
        for tuned in tuning.methods[:MAX_LINES]:
            picks = {limit: pick(trials) for limit, trials in allowed(tuned).items()}
            points = {
                limit: mean_of(picked.values(), tuning.metric.key)
                for limit, picked in picks.items()
                if picked.keys() == tuned.picks.keys()
            }
            series.append({"label": tuned.method, "x": [*points], "y": [*points.values()]})
        places = [x for line in series for x in line["x"]]
        charts.append(
            {
                "title": f"{tuning.metric.title} against the {label}",
                "note": "of the trial that is picked within that limit",
                "xLabel": label,
                "logX": 0 < 20 * min(places, default=0) <= max(places, default=0),
                "dots": True,
                "series": series,
            }
        )
    return charts


def loss_curves(run: Run) -> dict[str, tuple[list[float | None], list[float | None]]]:
    """The epochs and values of each term of each stage, thinned; empty if none can be read."""
    curves = defaultdict(list)
    if run.folder is None:
        return {}
    try:
        with (run.folder / "curves.csv").open(newline="", encoding="utf-8") as file:
            rows = csv.reader(file)
            next(rows, None)
            for stage, epoch, name, value in rows:
                curves[f"{stage}: {name}"].append((float(epoch), float(value)))
    except (OSError, ValueError, csv.Error):
        return {}
    thinned = {name: _thin(np.array(points), N_LOSS_POINTS).T for name, points in curves.items()}
    return {name: (_short(epochs), _short(values)) for name, (epochs, values) in thinned.items()}


def analysis_charts(found: Findings) -> list[Chart]:
    charts = []
    for title, curves in found.curves.items():
        axis, x = found.abscissae.get(title, ("", np.arange(max(map(len, curves.values())))))
        x_values = _short(_thin(x, N_CURVE_POINTS))
        series = [
            {"label": label, "x": x_values, "y": _short(_thin(values, N_CURVE_POINTS))}
            for label, values in list(curves.items())[:MAX_LINES]
        ]
        charts.append({"title": title, "xLabel": axis, "series": series})
    return charts


def _rounds(tuned: Tuned) -> list[tuple[Run, ...]]:
    """The first trial of every scan, then the second, and so on. A round has one setting."""
    return list(zip(*map(tuned.trials_on, tuned.picks), strict=False))


def _trials_by_count(tuned: Tuned) -> dict[float, list[Run]]:
    rounds = _rounds(tuned)
    return {n: [run for one in rounds[:n] for run in one] for n in range(1, len(rounds) + 1)}


def _trials_by_time(tuned: Tuned) -> dict[float, list[Run]]:
    """A setting's time is its mean over the scans, so that a large scan is not left out."""
    timed = [
        (statistics.fmean(seconds), one)
        for one in _rounds(tuned)
        if (seconds := [run.metrics["fit_seconds"] for run in one if "fit_seconds" in run.metrics])
    ]
    return {
        limit: [run for seconds, one in timed if seconds <= limit for run in one]
        for limit in sorted(seconds for seconds, _ in timed)
    }


def _lines(settings: list[Setting], key: str, others: list[str]) -> dict[str, dict[str, Setting]]:
    """Label to value of `key` to the best setting with it; only lines of two points or more."""
    varied = {
        method: [
            other
            for other in others
            if len({s.runs[0].shown(other) for s in settings if s.method == method}) > 1
        ]
        for method in {setting.method for setting in settings}
    }
    lines: dict[str, dict[str, Setting]] = defaultdict(dict)
    for setting in settings:
        run = setting.runs[0]
        lines[run.label(varied[run.method])].setdefault(run.shown(key), setting)
    return {label: lines[label] for label in sorted(lines) if len(lines[label]) > 1}


def natural(value: Any) -> tuple[int, list[float], str]:
    numbers = value if isinstance(value, list) else [value]
    if all(type(number) in (int, float) for number in numbers):
        return 0, numbers, ""
    return 1, [], str(value)


def _thin(values: np.ndarray, count: int) -> np.ndarray:
    return values[np.linspace(0, len(values) - 1, min(count, len(values))).round().astype(int)]


def _short(values: Iterable[float]) -> list[float | None]:
    return [float(f"{value:.5g}") if math.isfinite(value) else None for value in values]
