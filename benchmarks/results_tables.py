"""The tables of docs/results.md, from the runs that `make comparison` leaves.

python benchmarks/results_tables.py outputs/comparison

Each table comes from one folder under it, and is left out if that folder is missing.
"""

import argparse
import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import mocoexp
from mocoexp.operators.block_layout import BlockLayout
from mocoexp.pipeline.run.folder import read_record
from mocoexp.report.comparison import Comparison
from mocoexp.report.metrics import PAPERS_MEASURES, Metric
from mocoexp.report.runs import Run, find_runs

# The decimal places of each column.
SCORES = {
    "psnr_db": 1,
    "kept_psnr_db": 1,
    "ssim": 3,
    "motion_error_mm": 2,
    "heldout_error": 3,
    "heldout_share": 2,
    "fit_seconds": 0,
    "peak_memory_gb": 1,
}
MEASURES = {key: 3 if key.endswith("_mm") else 1 for key in PAPERS_MEASURES} | {"flicker": 3}
SHARES = "stage.images.block_shares"


def grouped(runs: Iterable[Run], key: Callable[[Run], str]) -> dict[str, list[Run]]:
    groups = defaultdict(list)
    for run in runs:
        groups[key(run)].append(run)
    return groups


def overrides(run: Run) -> list[str]:
    return read_record(run.folder)["overrides"]


def scenario(run: Run) -> str:
    return next((line for line in overrides(run) if line.startswith("dataset=")), "dataset=phantom")


def name_of(run: Run) -> str:
    return f"`{run.method}`" + ", as published" * ("published" in run.overridden)


def mean(runs: Sequence[Run], metric: str = "psnr_db") -> float:
    return statistics.fmean(run.metrics[metric] for run in runs)


def cell(runs: Sequence[Run], metric: str = "psnr_db") -> str:
    """The mean over seeds; for the PSNR, with its standard deviation."""
    if not runs or any(metric not in run.metrics for run in runs):
        return ""
    text = f"{mean(runs, metric):.{(SCORES | MEASURES)[metric]}f}"
    if metric == "psnr_db" and len(runs) > 1:
        text += f" ± {statistics.stdev(run.metrics[metric] for run in runs):.1f}"
    return text


def rows_of(runs: Sequence[Run]) -> dict[str, list[Run]]:
    """Each method's runs on one scan, best first. Held-out readouts pick Extreme MRI's."""
    rows = grouped(runs, name_of)
    best = min(rows["`extreme_mri`"], key=lambda run: run.metrics["heldout_error"])
    print(f"Extreme MRI on {scenario(best)} takes {overrides(best)[-1]}.")
    rows["`extreme_mri`"] = [best]
    return dict(sorted(rows.items(), key=lambda item: -mean(item[1])))


def show(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    lines = [f"| {' | '.join(row)} |" for row in (header, *rows)]
    print("", lines[0], "|---" * len(header) + "|", *lines[1:], "", sep="\n")


def show_metrics(title: str, rows: dict[str, list[Run]], metrics: Iterable[str]) -> None:
    metrics = [key for key in metrics if any(cell(runs, key) for runs in rows.values())]
    header = [title, *(Metric(key).title for key in metrics)]
    show(header, ([name, *(cell(runs, m) for m in metrics)] for name, runs in rows.items()))


def show_scenarios(runs: Sequence[Run]) -> None:
    tables = {name: rows_of(group) for name, group in grouped(runs, scenario).items()}

    def both(runs: Sequence[Run]) -> str:
        return ", ".join(filter(None, (cell(runs), cell(runs, "motion_error_mm"))))

    methods = sorted(
        next(iter(tables.values())),
        key=lambda name: -statistics.fmean(mean(t[name]) for t in tables.values() if name in t),
    )
    header = ["Method", *(f"`{name.removeprefix('dataset=')}`" for name in tables)]
    show(header, ([name, *(both(t.get(name, [])) for t in tables.values())] for name in methods))


def show_sweep(runs: Sequence[Run], key: str) -> None:
    values = list(grouped(runs, lambda run: run.shown(key)))
    rows = []
    for method, group in grouped(runs, lambda run: run.method).items():
        by_value = grouped(group, lambda run: run.shown(key))
        rows.append([f"`{method}`", *(cell(by_value[value]) for value in values)])
    show([f"`{key}`", *values], rows)


def samples_per_unknown(run: Run) -> float:
    """A frame's samples in all coils, for each block's temporal factor; of centre-out spokes."""
    result = mocoexp.load(run.folder)
    matrix, images = result.geometry.matrix, result.movie.images
    n_blocks = sum(math.prod(BlockLayout(matrix, width).count) for width in images.widths)
    n_readouts = result.geometry.frame_s / run.settings["dataset.tr_s"]
    return n_readouts * max(matrix) * run.settings["dataset.coils"] / n_blocks


def show_sampling(runs: Sequence[Run]) -> None:
    """Extreme MRI's PSNR, with its samples for each temporal unknown in brackets."""
    rows = []
    for name, group in grouped(runs, lambda run: run.shown(SHARES) or run.method).items():
        cells = [
            cell([run])
            + (f" ({float(f'{samples_per_unknown(run):.2g}'):g})" if run.shown(SHARES) else "")
            for run in group
        ]
        rows.append([f"`{name}`", *cells])
    show(["`dataset.tr_s`", *grouped(runs, lambda run: run.shown("dataset.tr_s"))], rows)


def show_tuned(runs: Sequence[Run]) -> None:
    comparison = Comparison(runs)
    for titles, rows in comparison.tuned_tables():
        show(titles, ([cell.text for cell in row] for row in rows))
    print(*comparison.verdict(), *comparison.cautions(), sep="\n")


def show_ablation(runs: Sequence[Run]) -> None:
    changes = grouped(runs, lambda run: f"`{overrides(run)[-1].lower()}`")
    show_metrics("Change", changes, ["psnr_db", "motion_error_mm"])


def show_volume(runs: Sequence[Run]) -> None:
    rows = rows_of(runs)
    show_metrics("Method", rows, SCORES)
    show_metrics("Method", rows, MEASURES)


def show_measures(runs: Sequence[Run]) -> None:
    show_metrics("Method", grouped(runs, name_of), ["psnr_db", "motion_error_mm", *MEASURES])


def show_learned(runs: Sequence[Run]) -> None:
    show_measures(runs)
    show_sweep(runs, "dataset.seed")


PARTS: dict[str, Callable[[Sequence[Run]], None]] = {
    "fair": show_tuned,
    "sampling": show_sampling,
    "extreme": show_ablation,
    "published": show_measures,
    "binned": show_measures,
    "learned": show_learned,
    "hold": lambda runs: show_sweep(runs, "dataset.duration_s"),
    "volume": show_volume,
    "slices": show_scenarios,
    "ablation": show_ablation,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    for part, show_part in PARTS.items():
        if not (folder / part).is_dir():
            continue
        print(f"## {part}")
        runs = find_runs([folder / part])
        for run in runs:
            if run.status != "finished":
                print(f"{run.name} ({run.method}) is {run.status}: {run.error}")
        # A fair comparison counts its failed trials.
        show_part([run for run in runs if run.status == "finished" or part == "fair"])


if __name__ == "__main__":
    main()
