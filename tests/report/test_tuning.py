"""A fair comparison's report, and what any report says of swept ranges and rejected readouts."""

import csv

import numpy as np
import pytest
from scipy import stats

from mocoexp.analysis.heldout import HeldoutScores
from mocoexp.cli.report import main
from mocoexp.pipeline.sweep.ranges_file import write_ranges
from mocoexp.report.charts import sweep_charts
from mocoexp.report.comparison import Comparison
from mocoexp.report.runs import find_runs

WEIGHT = "regulariser.image.weight"
WEIGHTS = (1e-8, 1e-9, 1e-7)


@pytest.fixture
def compare(tmp_path):
    return lambda metric=None: Comparison(find_runs([tmp_path / "runs"]), metric)


@pytest.fixture
def write_trials(write_run, tmp_path):
    """A trial for each of WEIGHTS, from its (validation, test) errors; the later are quicker."""

    def write(method, errors, **more):
        for index, (validation, test) in enumerate(errors):
            metrics = {"validation_error": validation, "test_error": test, "fit_seconds": 9 - index}
            write_run(method, metrics, weight=WEIGHTS[index], **more)
        write_ranges(tmp_path / "runs", {method: [f"{WEIGHT}=1e-9,1e-8,1e-7"]})

    return write


def test_picks_never_follow_the_test_error_and_intervals_are_over_subjects(write_trials, compare):
    ours = np.array([[0.20, 0.22], [0.25, 0.27], [0.21, 0.19]])
    for (subject, seed), error in np.ndenumerate(ours):
        write_trials("extreme_mri", [(0.3, 0.4), (0.5, 0.01), (0.6, 0.6)], scan=subject, seed=seed)
        write_trials("ours", [(0.1, error), (0.2, 0.01), (0.3, 0.3)], scan=subject, seed=seed)
    comparison = compare()
    winner, baseline = comparison.tuning.methods
    found, gains = comparison.tuning.difference(winner, baseline), 100 * (1 - ours.mean(1) / 0.4)
    assert sorted(found.gains) == pytest.approx(sorted(gains))
    assert found.interval == pytest.approx(tuple(stats.ttest_1samp(gains, 0).confidence_interval()))
    assert comparison.verdict()[0] == "ours wins after tuning" and not comparison.cautions()


def test_a_lead_within_its_interval_is_no_win(write_trials, compare):
    for subject, error in enumerate((0.30, 0.45)):
        write_trials("extreme_mri", [(0.3, 0.4)], scan=subject)
        write_trials("ours", [(0.3, error)], scan=subject)
    headline, *backing = compare().verdict()
    assert headline == "ours leads after tuning" and "includes zero" in backing[-1]


def test_each_shortfall_of_a_comparison_is_named(write_trials, compare):
    stopping = {"stop": {"_target_": "mocoexp.tracking.stopping.HeldoutStopping"}}
    for subject in range(2):
        write_trials("extreme_mri", [(0.3, 0.4), (0.2, 0.3), (0.6, 0.6)], scan=subject)
    write_trials("ours", [(0.1, 0.1)], callbacks=stopping)
    comparison = compare()
    at_an_end, budget, missing, seen = comparison.cautions()
    assert f"the lowest {WEIGHT} that was tried, on 2 of 2 scans" in at_an_end
    assert "extreme_mri 3, ours 1" in budget and "1 of 2 scans" in missing and "ours" in seen
    assert comparison.tuning.methods[0].method == "extreme_mri"


def test_accuracy_is_drawn_against_time_and_trials(write_trials, compare, tmp_path, capsys):
    write_trials("extreme_mri", [(0.3, 0.31), (0.2, 0.21), (0.6, 0.61)])
    by_time, by_count = (chart["series"][0] for chart in sweep_charts(compare())[:2])
    assert (by_time["x"], by_time["y"]) == ([7, 8, 9], [0.61, 0.21, 0.21])
    assert (by_count["x"], by_count["y"]) == ([1, 2, 3], [0.31, 0.21, 0.21])
    main([str(tmp_path / "runs")])
    assert "0.2100" in capsys.readouterr().out
    with (tmp_path / "runs" / "report.csv").open() as file:
        assert [row["run"] for row in csv.DictReader(file) if row["picked"] == "True"] == ["1"]


@pytest.mark.parametrize(
    ("weights", "best", "end"),
    [((1, 2, 3), 1, "lowest"), ((1, 2, 3), 3, "highest"), ((1, 2, 3), 2, ""), ((0, 2, 3), 0, "")],
)
def test_any_report_says_when_the_best_lies_at_an_end(write_run, compare, weights, best, end):
    for weight in weights:
        write_run("m", {"psnr_db": 30 - abs(weight - best)}, weight=weight)
    write_run("other", {"psnr_db": 40})
    cautions = compare().cautions()
    assert len(cautions) == bool(end)
    assert not end or f"m may not be tuned: it does best with the {end} {WEIGHT}" in cautions[0]


def test_rejecting_the_hard_readouts_wins_nothing(write_run, compare):
    def write(method, errors, is_kept):
        ones, numbers = np.ones(4), np.arange(4)
        products = np.stack([ones, np.sqrt(1 - np.square(errors)), ones], 1)
        scores = HeldoutScores(numbers, products, np.array(is_kept), numbers % 2 == 1)
        scores.save(write_run(method, scores.metrics()))

    write("extreme_mri", [0.1, 0.1, 0.5, 0.5], [True] * 4)
    write("binned", [0.2, 0.2, 0.9, 0.9], [True, True, False, False])
    comparison = compare()
    assert comparison.verdict()[0] == "extreme_mri leads"
    assert {run.method: gain for run, gain in comparison.gains.items()} == pytest.approx(
        {"extreme_mri": 0, "binned": -100}
    )
    assert "binned 50%" in comparison.cautions()[0]
