"""`mocoexp.table` and `mocoexp table`."""

from types import SimpleNamespace

import numpy as np
import pandas
import pytest
from scipy import stats

import mocoexp
from mocoexp.pipeline.sweep.cohort_file import Row, write_rows
from mocoexp.pipeline.sweep.ranges_file import write_ranges

WEIGHT = "regulariser.image.weight"
OURS, THEIRS = np.array([30.0, 27.5, 33.0]), np.array([25.0, 23.0, 27.0])


@pytest.fixture
def runs(write_run, tmp_path):
    for method, scores in (("extreme_mri", THEIRS), ("ours", OURS)):
        for subject, score in enumerate(scores):
            for seed, offset in enumerate((-1, 1)):
                metrics = {"psnr_db": score + offset, "ssim": score / 40}
                write_run(method, metrics, scan=subject, seed=seed)
    return tmp_path / "runs"


def test_the_data_frame_has_a_row_for_each_run(runs, write_run):
    write_run("ours", {}, weight=1.0, record={"status": "failed", "error": "diverged"})
    frame = mocoexp.table(runs)
    assert len(frame) == 13 and list(frame[frame.status == "failed"].error) == ["diverged"]
    assert frame.groupby("method").psnr_db.mean()["ours"] == pytest.approx(OURS.mean())
    assert frame[WEIGHT].max() == 1.0 and set(frame.subject) == {"0", "1", "2"}


def test_the_summary_is_over_subjects(runs, command, tmp_path):
    assert command("table", runs, "--out", tmp_path / "t.csv")[0] == 0
    summary = mocoexp.table(runs, summary=True)
    pandas.testing.assert_frame_equal(pandas.read_csv(tmp_path / "t.csv"), summary)
    ours = summary.set_index("method").loc["ours"]
    low, high = stats.ttest_rel(OURS, THEIRS).confidence_interval()
    found = [ours.subjects, ours.psnr_db, ours.psnr_db_sd, ours.gain_db_low, ours.gain_db_high]
    assert found == pytest.approx([3, OURS.mean(), OURS.std(ddof=1), low, high])
    assert list(summary.wins) == [False, True]


def test_labels_are_set_as_text(runs, tmp_path):
    labels = {"ours": r"[λ] 5% a_b & \x | *y*", "psnr_db": "P"}
    for suffix in ("tex", "md"):
        mocoexp.table(runs, tmp_path / f"t.{suffix}", labels=labels, baseline="ours")
    latex, markdown = ((tmp_path / f"t.{end}").read_text("utf-8") for end in ("tex", "md"))
    label = r"{[}$\lambda${]} 5\% a\_b \& \textbackslash{}x $|$ {*}y{*}"
    assert label + r" & 3 & \textbf{30.17 $\pm$ 2.75}" in latex
    assert "$-$5.17 ($-$7.06 to $-$3.27)" in latex and latex.isascii()
    assert r"| \[λ\] 5% a_b \& \\x \| \*y\* | 3 | **30.17 ± 2.75** |" in markdown
    assert markdown.startswith("| Method | n | P | SSIM | Gain in P, dB |")


def test_a_row_that_lacks_a_subject_is_marked_and_cannot_win(runs, write_run, command):
    write_run("lucky", {"psnr_db": 50, "ssim": 1}, record={"warnings": ["It folds."]})
    _, printed = command("table", runs)
    assert "lucky †" in printed and "Warning: Run 12: It folds." in printed
    assert list(mocoexp.table(runs, summary=True).wins) == [False, True, False]


def test_a_cohort_is_summed_up_by_group_and_its_own_keys_are_no_settings(write_run, tmp_path):
    rows = [Row(f"/d/{n}.h5", f"P{n // 2}", "AB"[n // 4], [f"effort={n}"]) for n in range(6)]
    for n, row in enumerate(rows):
        for method in "ab":
            write_run(method, {"psnr_db": n}, dataset={"path": row.path}, effort=n)
    write_rows(tmp_path / "runs", rows)
    summary = mocoexp.table(tmp_path / "runs", summary=True)
    assert summary[["group", "method", "subjects", "psnr_db"]].values.tolist() == [
        [group, method, count, mean]
        for group, count, mean in (("A", 2, 1.5), ("B", 1, 4.5))
        for method in "ab"
    ]


def test_a_fair_comparison_has_a_row_for_each_methods_picks(write_run, tmp_path):
    for weight, validation, test in ((1, 0.2, 0.3), (2, 0.4, 0.1)):
        errors = {"validation_error": validation, "test_error": test, "heldout_error": 0.25}
        write_run("m", errors, weight=weight)
    write_ranges(tmp_path / "runs", {"m": [f"{WEIGHT}=1,2"]})
    summary = mocoexp.table(tmp_path / "runs", summary=True)
    assert list(summary.test_error) == [0.3] and "heldout_error" not in summary


def test_results_in_memory_take_the_labels_of_a_dict():
    results = {name: SimpleNamespace(metrics={"psnr_db": x}) for name, x in (("A", 20), ("B", 23))}
    summary = mocoexp.table(results, summary=True, baseline="A")
    assert list(summary.method) == ["A", "B"] and summary.gain_db[1] == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--out", "t.docx"], ".csv or .md or .tex"),
        (["--out", "runs/0/curves.csv"], "belongs to a run"),
        (["--out", "runs/0/run.json/t.md"], "Cannot write"),
        (["--metrics", "psnr_db", "snr"], "They have: psnr_db"),
        (["--baseline", "bart"], "called bart"),
        (["--label", "our=Ours"], "nothing called our"),
        (["--label", "Ours"], "lacks a name"),
    ],
)
def test_a_wrong_argument_is_explained(runs, command, monkeypatch, arguments, message):
    monkeypatch.chdir(runs.parent)
    status, printed = command("table", "runs", *arguments)
    assert status == 2 and message in printed


def test_arrays_of_one_kspace_are_one_subject(tiny_scan):
    kspace = tiny_scan.kspace.read(0, 96)

    def call(kspace, **keys):
        keys |= {"matrix": (32, 28), "holdout": 0.2, "settings": {"prepare.calibrate": False}}
        maps = np.ones((3, 32, 28), np.complex64) * keys.pop("gain", 1)
        trajectory = tiny_scan.trajectory[:96]
        return mocoexp.reconstruct(kspace, trajectory, "gridding", maps=maps, **keys)

    first, second, third = mocoexp.table(
        [call(kspace), call(kspace, gain=2), call(-kspace)]
    ).subject
    assert first == second != third
