"""The tables of docs/results.md, from the runs that `make comparison` leaves.

python benchmarks/results_tables.py outputs/comparison
"""

import argparse
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from mocoexp.pipeline.run.folder import read_record
from mocoexp.report.runs import Run, find_runs

COLUMNS = {
    "psnr_db": ("PSNR, dB", 1),
    "ssim": ("SSIM", 3),
    "motion_error_mm": ("Motion error, mm", 2),
    "heldout_error": ("Held-out error", 3),
    "fit_seconds": ("Fit, s", 0),
    "peak_memory_gb": ("Memory, GB", 1),
}
WEIGHT, SHARES = "regulariser.image.weight", "stage.images.block_shares"


def grouped(runs: Iterable[Run], key: Callable[[Run], str]) -> dict[str, list[Run]]:
    groups = defaultdict(list)
    for run in runs:
        groups[key(run)].append(run)
    return groups


def overrides(run: Run) -> list[str]:
    return read_record(run.folder)["overrides"]


def scenario(run: Run) -> str:
    return next((line for line in overrides(run) if line.startswith("dataset=")), "dataset=phantom")


def mean(runs: Sequence[Run], metric: str = "psnr_db") -> float:
    return statistics.fmean(run.metrics[metric] for run in runs)


def cell(runs: Sequence[Run], metric: str = "psnr_db") -> str:
    """The mean over seeds; for the PSNR, with its standard deviation."""
    if not runs or any(metric not in run.metrics for run in runs):
        return ""
    text = f"{mean(runs, metric):.{COLUMNS[metric][1]}f}"
    if metric == "psnr_db" and len(runs) > 1:
        text += f" ± {statistics.stdev(run.metrics[metric] for run in runs):.1f}"
    return text


def rows_of(runs: Sequence[Run]) -> dict[str, list[Run]]:
    """Each method's runs on one scan, best first. Extreme MRI has its λ chosen by the truth."""
    rows = grouped(runs, lambda run: f"`{run.method}`")
    extreme = rows.pop("`extreme_mri`", [])
    scaled = [run for run in extreme if run.settings["stage.images.scale_weight"]]
    weights = grouped(scaled, lambda run: run.shown(WEIGHT))
    # The outer weights have one seed; they only show that nothing better lies beyond.
    best = max(weights, key=lambda weight: (len(weights[weight]), mean(weights[weight])))
    tried = ", ".join(f"{weight}: {mean(group[:1]):.2f}" for weight, group in weights.items())
    print(f"Extreme MRI on {scenario(runs[0])} takes λ = {best}. With seed 0, {tried} dB.")
    rows["`extreme_mri`, best λ"] = weights[best]
    rows["`extreme_mri`, published λ"] = [run for run in extreme if run not in scaled]
    return dict(sorted(rows.items(), key=lambda item: -mean(item[1])))


def show(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    lines = [f"| {' | '.join(row)} |" for row in (header, *rows)]
    print("", lines[0], "|---" * len(header) + "|", *lines[1:], "", sep="\n")


def show_metrics(title: str, rows: dict[str, list[Run]], metrics: Sequence[str]) -> None:
    header = [title, *(COLUMNS[metric][0] for metric in metrics)]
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder

    def finished(part: str) -> list[Run]:
        runs = find_runs([folder / part])
        for run in runs:
            if run.status != "finished":
                print(f"{run.name} ({run.method}) is {run.status}: {run.error}")
        return [run for run in runs if run.status == "finished"]

    show_metrics("Method", rows_of(finished("volume")), list(COLUMNS))
    show_scenarios(finished("slices"))
    show_sweep(finished("lambda"), WEIGHT)
    show_sweep(finished("blocks"), SHARES)
    changes = grouped(finished("ablation"), lambda run: f"`{overrides(run)[-1].lower()}`")
    show_metrics("Change", changes, ["psnr_db", "motion_error_mm"])


if __name__ == "__main__":
    main()
