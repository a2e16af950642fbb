"""The table of runs as CSV, and its short form for a terminal."""

from __future__ import annotations

import csv
from collections.abc import Sequence
from pathlib import Path

from mocoexp.data.atomic import atomic_path
from mocoexp.report.comparison import Comparison
from mocoexp.report.metrics import MAIN_METRICS, Metric

N_TERMINAL_ROWS = 20


def write_csv(comparison: Comparison, path: Path) -> None:
    """One row for each run, failed ones too, with every metric at full precision."""
    metric = comparison.metric
    gain = ["gain_db" if metric.gain_unit == "dB" else "gain_percent"] if metric else []
    tuning = comparison.tuning
    keys = [*comparison.all_keys, *comparison.metric_keys, *gain, *(["picked"] if tuning else [])]
    rows: list[list[object]] = [["run", "status", "method", *keys, "error"]]
    for run in comparison.finished + comparison.others:
        settings = [
            value if type(value := run.settings.get(key)) in (int, float) else run.shown(key)
            for key in comparison.all_keys
        ]
        metrics = [run.metrics.get(key) for key in comparison.metric_keys]
        gains = [comparison.gains.get(run)] * len(gain)
        picked = [tuning.is_picked(run)] if tuning else []
        cells = [*settings, *metrics, *gains, *picked]
        rows.append([run.name, run.status, run.method, *cells, run.error])
    with (
        atomic_path(path) as temporary,
        temporary.open("w", newline="", encoding="utf-8", errors="replace") as file,
    ):
        csv.writer(file).writerows([inert(cell) for cell in row] for row in rows)


def terminal_table(comparison: Comparison) -> str:
    """The best runs, or each method's picks; then the verdict, its cautions and the failures."""
    if comparison.tuning:
        titles, rows = comparison.tuned_tables()[0]
        texts = ([cell.text for cell in row] for row in rows)
        lines = aligned(list(zip(titles, *texts, strict=True)), n_text=1)
    else:
        lines = _best_runs(comparison)
    headline, *backing = comparison.verdict()
    lines += ["", f"{headline}.", *backing, *comparison.cautions()]
    for run in comparison.others[:N_TERMINAL_ROWS]:
        lines.append(f"{run.name}: {run.status}. {run.error.strip().partition(chr(10))[0]}".strip())
    if (n_hidden := len(comparison.others) - N_TERMINAL_ROWS) > 0:
        lines.append(f"and {n_hidden} more that did not finish")
    return "\n".join(map(printable, lines)).strip("\n")


def _best_runs(comparison: Comparison) -> list[str]:
    shown = comparison.finished[:N_TERMINAL_ROWS]
    keys = [key for key in comparison.metric_keys if key in MAIN_METRICS]
    if not any(run.rejects for run in shown):
        keys = [key for key in keys if key != "heldout_share"]
    metrics = [Metric(key) for key in keys]
    if comparison.metric and comparison.metric not in metrics:
        metrics.insert(0, comparison.metric)
    columns = [["Method", *(run.method for run in shown)]]
    # A long list of settings would wrap; the folder's name tells the runs apart then.
    if len(comparison.keys) > 4:
        columns.append(["Run", *(run.name for run in shown)])
    else:
        columns += [[key, *(run.shown(key) for run in shown)] for key in comparison.keys]
    n_text = len(columns)
    columns += [[m.title, *(m.show(run.metrics.get(m.key)) for run in shown)] for m in metrics]
    if comparison.metric and comparison.gains:
        gains = [comparison.metric.show_gain(comparison.gains.get(run)) for run in shown]
        columns.append(["Gain", *gains])
    lines = aligned(columns, n_text) if shown else []
    if n_hidden := len(comparison.finished) - len(shown):
        lines.append(f"and {n_hidden} more")
    return lines


def aligned(columns: Sequence[Sequence[str]], n_text: int) -> list[str]:
    """The first `n_text` columns are set to the left, and the numbers to the right."""
    padded = []
    for index, column in enumerate(columns):
        cells = [printable(cell) or "-" for cell in column]
        align, width = str.ljust if index < n_text else str.rjust, max(map(len, cells))
        padded.append([align(cell, width) for cell in cells])
    return ["  ".join(row) for row in zip(*padded, strict=True)]


def inert(cell: object) -> object:
    """Spreadsheets run text that starts like a formula; a leading quote keeps it text."""
    if isinstance(cell, str) and (cell.lstrip().startswith(tuple("=+-@")) or cell[:1].isspace()):
        return f"'{cell}"
    return cell


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in text)
