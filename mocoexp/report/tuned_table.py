"""The tables of a fair comparison, for the page, the terminal and the manual alike."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from mocoexp.report.metrics import PAPERS_MEASURES, Metric
from mocoexp.report.tuning import JUDGED_ON, Tuned, Tuning

# Those that the runs have are shown; the first two also as a gain over Extreme MRI.
COLUMNS = (JUDGED_ON, "psnr_db", "heldout_share", "motion_error_mm", "fit_seconds")
N_WITH_GAIN = 2


class Cell(NamedTuple):
    value: float | None
    text: str


# The columns' titles, and a row for each method, best first.
Table = tuple[list[str], list[list[Cell]]]


def tuned_tables(tuning: Tuning) -> list[Table]:
    """The scores; then the papers' measures, if the runs have any."""
    tables = [_table(tuning, (tuning.metric.key, *COLUMNS))]
    if any(tuned.mean(key) is not None for tuned in tuning.methods for key in PAPERS_MEASURES):
        tables.append(_table(tuning, PAPERS_MEASURES))
    return tables


def _table(tuning: Tuning, keys: Collection[str]) -> Table:
    with_gain = {tuning.metric.key, *COLUMNS[:N_WITH_GAIN]} if tuning.baseline else set()

    def cells(tuned: Tuned) -> dict[str, Cell]:
        row = {
            "Method": Cell(None, tuned.method),
            "Trials": Cell(tuned.n_trials, str(tuned.n_trials)),
        }
        for metric in map(Metric, keys):
            row[metric.title] = Cell(mean := tuned.mean(metric.key), metric.show(mean))
            if metric.key in with_gain:
                found = tuning.difference(tuned, tuning.baseline, metric.key)
                title = f"{metric.title.partition(',')[0]} against Extreme MRI"
                row[title] = Cell(found.mean, str(found))
        return row

    rows = [cells(tuned) for tuned in tuning.methods]
    titles = [title for title in rows[0] if any(row[title].text for row in rows)]
    return titles, [[row[title] for title in titles] for row in rows]
