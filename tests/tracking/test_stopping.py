import csv

import pytest


def test_a_stage_stops_early_and_keeps_its_best_epoch(run_toy):
    result = run_toy(
        "callbacks=early_stopping",
        "callbacks.early_stopping.every=1",
        "callbacks.early_stopping.patience=2",
        "dataset.holdout=0.2",
        "stage.polish.lr=0.3",
        "stage.polish.epochs=100",
    )
    rows = list(csv.DictReader((result.folder / "curves.csv").open()))
    errors = [row for row in rows if row["name"] == "heldout_error"]
    assert {row["stage"] for row in errors} == {"polish"} and len(errors) < 50
    values = [float(row["value"]) for row in errors]
    assert result.metrics["heldout_error"] == pytest.approx(min(values), rel=1e-4)
    assert values[-1] > min(values) * 1.001
