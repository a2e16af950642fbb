"""`mocoexp report` and the files that it writes."""

import csv

import numpy as np
import pytest
from PIL import Image

from mocoexp.cli.report import main
from mocoexp.errors import InputError


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_real_runs_give_a_page_a_table_a_picture_and_a_movie(run_tiny, tmp_path, capsys):
    methods = ("gridding", "extreme_mri")
    results = [run_tiny(f"method={method}", "effort=0.05") for method in methods]
    picture, movie = tmp_path / "new" / "a.png", tmp_path / "a.gif"
    main([str(tmp_path), "--picture", str(picture), "--movie", str(movie)])
    rows = {row["method"]: row for row in read_csv(tmp_path / "report.csv")}
    gridding, extreme = (result.metrics["psnr_db"] for result in results)
    assert float(rows["gridding"]["gain_db"]) == pytest.approx(gridding - extreme)
    printed = capsys.readouterr().out
    assert f"{extreme:.2f}" in printed and str(picture) in printed and " leads" in printed
    assert Image.open(movie).n_frames > 8
    truth, *runs = np.hsplit(np.array(Image.open(picture))[50:350], 3)
    assert all(np.corrcoef(truth.ravel(), run.ravel())[0, 1] > 0.7 for run in runs)


def test_text_stays_text_in_the_csv_and_the_terminal(write_run, tmp_path, capsys):
    write_run("=1+1", {"psnr_db": -3.5}, name="@home", weight=-1.0, note="\t+x")
    write_run("b", {}, record={"status": "failed", "error": '-a, "b"\x1b[2J\nc'}, note="é")
    main([str(tmp_path / "runs"), "--out", str(tmp_path / "out.html")])
    finished, failed = read_csv(tmp_path / "out.csv")
    assert [finished[key] for key in ("run", "method", "note")] == ["'@home", "'=1+1", "'\t+x"]
    assert finished["psnr_db"] == "-3.5"
    assert (failed["status"], failed["error"]) == ("failed", '\'-a, "b"\x1b[2J\nc')
    assert "\x1b" not in capsys.readouterr().out


def test_a_sweep_of_failures_still_has_a_report(write_run, tmp_path):
    write_run("a", {}, record={"status": "failed", "error": "out of memory"})
    write_run("b", {}, record={"status": "running"})
    main([str(tmp_path)])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "No run has finished" in page and "out of memory" in page and "resumes it" in page


def test_a_lost_analysis_or_curve_costs_only_itself(write_run, tmp_path):
    folder = write_run("a", {"psnr_db": 20}, white=1.0)
    (folder / "analysis.h5").write_text("cut short")
    (folder / "curves.csv").write_text("stage\nimages,1")
    main([str(folder), str(tmp_path)])
    assert len(read_csv(folder / "report.csv")) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing"], "not a folder"),
        (["empty"], "No run"),
        (["runs", "--out", "empty"], r"\.html"),
        (["runs", "--out", "runs/0/config.yaml"], r"\.html"),
        (["runs", "--out", "runs/0/curves.html"], "belongs to a run"),
        (["runs", "--out", "runs/0/run.json/a.html"], "Cannot write"),
        (["runs", "--movie", "a.mp4"], r"\.gif"),
        (["runs", "--picture", "a.png"], "images to draw"),
    ],
)
def test_a_wrong_argument_is_explained(write_run, tmp_path, monkeypatch, arguments, message):
    write_run("a", {"psnr_db": 20})
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        main(arguments)
