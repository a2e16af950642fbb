import numpy as np
import pytest
from scipy import stats

from mocoexp.errors import InputError
from mocoexp.report.charts import sweep_charts
from mocoexp.report.comparison import Comparison
from mocoexp.report.runs import find_runs

WEIGHT, BLOCKS = "regulariser.image.weight", "stage.images.blocks"


@pytest.fixture
def compare(tmp_path):
    return lambda metric=None: Comparison(find_runs([tmp_path / "runs"]), metric)


def test_only_swept_settings_are_shown_and_each_once(write_run, compare):
    for method in ("extreme_mri", "moco_mslr"):
        for weight in (1e-8, 1e-6):
            write_run(method, {"psnr_db": 20}, weight=weight)
    assert compare().keys == [WEIGHT]


def test_a_swapped_kind_is_one_column(write_run, compare):
    write_run("m", {"psnr_db": 20}, callbacks={"stop": {"_target_": "a.One", "patience": 3}})
    write_run("m", {"psnr_db": 21}, callbacks={"stop": {"_target_": "a.Two", "rate": 1}})
    assert compare().verdict()[0] == "m callbacks.stop._target_=Two leads"


def test_the_gain_is_over_the_best_extreme_mri_on_the_same_data(write_run, compare):
    write_run("extreme_mri", {"psnr_db": 19, "heldout_error": 0.4})
    write_run("extreme_mri", {"psnr_db": 21, "heldout_error": 0.5}, weight=1e-6)
    write_run("moco_mslr", {"psnr_db": 26, "heldout_error": 0.3})
    write_run("moco_mslr", {"psnr_db": 40, "heldout_error": 0.1}, scan=1)
    assert {run.name: gain for run, gain in compare().gains.items()} == {"0": -2, "1": 0, "2": 5}
    by_error = {run.name: gain for run, gain in compare("heldout_error").gains.items()}
    assert by_error == pytest.approx({"0": 0, "1": -25, "2": 25})
    assert compare().verdict() == [
        "moco_mslr leads",
        "PSNR, dB: 26.00.",
        f"+5.00 dB over the best Extreme MRI (extreme_mri {WEIGHT}=1e-06).",
        "One subject gives no interval, so the lead may not hold on another.",
    ]


def test_seeds_are_averaged_within_a_scan_before_the_paired_test(write_run, compare):
    scores = np.random.default_rng(0).normal(25, 1, (2, 4, 2)) + np.array([0, 2])[:, None, None]
    for (method, scan, seed), score in np.ndenumerate(scores):
        write_run(("extreme_mri", "ours")[method], {"psnr_db": score}, scan=scan, seed=seed)
    comparison, (theirs, ours) = compare(), scores.mean(2)
    winner = comparison.settings[0]
    assert (winner.label, winner.mean) == ("ours", pytest.approx(ours.mean()))
    assert winner.spread == pytest.approx(ours.std(ddof=1))
    margin = comparison.margin(winner, comparison.baseline)
    assert margin.interval == pytest.approx(stats.ttest_rel(ours, theirs).confidence_interval())
    assert margin.mean == pytest.approx(ours.mean() - theirs.mean())


@pytest.mark.parametrize(
    ("others", "verb"),
    [
        ([[29.99, 19.97, 25.00]], "leads"),
        ([[29.0, 19.1, 23.9]], "wins"),
        ([[29.0, 19.1, 23.9], [31.0, 10.0, 25.0]], "leads"),
        ([[30.0, 20.0, 25.0]], "ties for first"),
    ],
)
def test_a_win_needs_an_interval_above_zero_against_every_rival(write_run, compare, others, verb):
    for method, scores in zip("abc", [[30.0, 20.0, 25.0], *others], strict=False):
        for scan, score in enumerate(scores):
            write_run(method, {"psnr_db": score}, scan=scan)
    assert compare().verdict()[0] == f"a {verb}"


@pytest.mark.parametrize(
    ("datasets", "subjects"),
    [
        ([{"path": "/d/a.h5", "slice": n} for n in range(3)], ["a.h5"]),
        ([{"path": "/d/a.h5", "maps": f"/d/{n}.npy", "hash": n} for n in range(3)], ["a.h5"]),
        ([{"path": f"/d/copy{n}.h5", "frames": 4} for n in range(3)], ["copy0.h5"]),
        ([{"seed": 7, "noise": n / 10, "hash": n} for n in range(3)], ["7"]),
        ([{"path": f"/d/{n}/a.h5", "hash": n} for n in range(2)], ["0/a.h5", "1/a.h5"]),
    ],
)
def test_subjects_are_counted_and_not_their_scans(write_run, compare, datasets, subjects):
    for index, dataset in enumerate(datasets):
        record = {"input_hash": f"h{dataset.pop('hash', '')}"}
        write_run("a", {"psnr_db": 30 + index * 1.001}, dataset=dataset, record=record)
        write_run("b", {"psnr_db": 20 + index}, dataset=dataset, record=record)
    comparison = compare()
    assert sorted({run.subject for run in comparison.finished}) == subjects
    assert comparison.verdict()[0] == ("a wins" if len(subjects) > 1 else "a leads")


def test_a_setting_cannot_win_by_failing_on_the_hard_scan(write_run, compare):
    for method, easy, hard in (("a", 30, 20), ("b", 31, 21)):
        write_run(method, {"psnr_db": easy})
        write_run(method, {"psnr_db": hard}, scan=1)
    write_run("lucky", {"psnr_db": 29})
    write_run("lucky", {}, scan=1, record={"status": "failed", "error": "diverged"})
    comparison = compare()
    assert [(s.label, s.ranked) for s in comparison.settings] == [
        ("b", True),
        ("a", True),
        ("lucky", False),
    ]
    assert comparison.margin(comparison.settings[2], comparison.settings[0]).mean == -2
    assert [run.error for run in comparison.others] == ["diverged"]


def test_runs_without_a_score_are_not_ranked(write_run, compare):
    write_run("a", {"seconds": 1, "psnr_db": float("nan")})
    assert "dataset.holdout" in compare().verdict()[1]
    with pytest.raises(InputError, match="They have: seconds"):
        compare("psnr")


@pytest.mark.parametrize("name", ["run.json", "config.yaml", "metrics.json"])
@pytest.mark.parametrize("content", ["", "{[", "[1]"])
def test_a_damaged_run_is_listed_and_spoils_nothing(write_run, compare, name, content):
    write_run("a", {"psnr_db": 20})
    (write_run("b", {"psnr_db": 30}) / name).write_text(content)
    comparison = compare()
    assert comparison.verdict()[0] == "a"
    assert [run.status for run in comparison.others] == ["unreadable"]


def test_the_metric_is_drawn_against_weight_and_blocks(write_run, compare):
    for index, weight in enumerate((1e-6, 1e-8, 1e-7)):
        for blocks in ((16, 32), (8, 16)):
            write_run("m", {"psnr_db": index + blocks[0]}, weight=weight, blocks=blocks)
    by_weight, by_blocks = sweep_charts(compare())
    assert by_weight["logX"] and by_blocks["categories"] == ["[8,16]", "[16,32]"]
    lines = {line["label"]: (line["x"], line["y"]) for line in by_weight["series"]}
    assert lines[f"m {BLOCKS}=[8,16]"] == ([1e-8, 1e-7, 1e-6], [9, 10, 8])
