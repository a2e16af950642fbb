"""Cohorts, from a glob or a spreadsheet's file to the table of their results."""

import numpy as np
import pytest

import mocoexp
from mocoexp.data.phantom.simulate import make_phantom
from mocoexp.errors import InputError
from mocoexp.pipeline.config.composing import Composer
from mocoexp.pipeline.sweep import isolation
from mocoexp.pipeline.sweep.cohort_table import read_cohort
from mocoexp.pipeline.sweep.sweeps import Sweep

KEYS = ("dataset.path", "dataset.tr_s", "dataset.frames", "dataset.matrix", "prepare.calibrate")
QUICK = ["dataset=file", "dataset.holdout=0.2", "monitor.pictures=false", "analysis=none"]
QUICK += ["dataset.matrix=[16,16]", "prepare.calibrate=false", "cache_dir=null"]


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cohort") / "my scans"
    folder.mkdir()
    for seed, name in enumerate("abc"):
        scan = make_phantom((16, 16), 4, coils=1, seed=seed, readout="diameter", tr_s=0.025)
        np.savez(folder / f"{name}.npz", ksp=scan.kspace.read(0, 80), coord=scan.trajectory)
    return folder


def table_in(folder, content):
    path = folder / "cohort.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def jobs_of(*lines):
    return Sweep(Composer(), ["dataset=file", "method=gridding", *lines]).grid()


@pytest.mark.parametrize(
    "content",
    [
        "path,label,group,tr_s,matrix\na.npz,Zoë,ill,0.025,[16;16]\nb.npz,P2,ill,,\n",
        "Study 7;;\r\n\r\nPATH;Label;GROUP;TR (s);Matrix\r\na.npz;Zoë;ill;0,025;16x16\r\n"
        "b.npz;P2;Ill ;n/a;\r\n;;;;\r\n".encode("cp1252"),
        "Subject\tFile\tGroup\tdataset.tr_s\tmatrix\nZoë\t.\\a.npz\till\t2,5E-02\t16 × 16\n"
        "# left out\tc.npz\nP2\tb.npz\till\n".encode("utf-16"),
        '\ufeffsep=,\npath,label,group,tr_s,matrix\n"a.npz",Zoë,ill,"0,025","[16,16]"\nb.npz,P2,ill',
    ],
    ids=["plain", "german", "unicode text", "quoted"],
)
def test_a_table_is_read_as_spreadsheets_save_it(scans, content):
    first, second = read_cohort(table_in(scans, content), KEYS)
    assert (first.path, first.label, first.group) == (str(scans / "a.npz"), "Zoë", "ill")
    assert first.overrides == ["dataset.tr_s=0.025", "dataset.matrix=[16,16]"]
    assert (second.label, second.group, second.overrides) == ("P2", "ill", [])


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        ("lost.npz;P2;4", "'lost.npz' does not exist"),
        (";P2;4", "It has no path"),
        ("a.npz;P2;4", "It has the file and the settings of row 3"),
        ("b.npz;P2;four", "dataset.frames"),
        ("b.npz;P2;1,200", "may be a decimal or 1200"),
        ("b.npz;P2;4;3.5 ms", "dataset.tr_s"),
        ("b.npz;P2;4;#DIV/0!", "dataset.tr_s"),
        ("b.npz;P2;4;0,5;9", "more cells than headings"),
    ],
)
def test_a_bad_row_is_named(scans, row, fault):
    path = table_in(scans, f"My study\npath;label;frames;tr_s\na.npz;P1;4\n{row}\n")
    with pytest.raises(InputError, match=f"Row 4 of .*{fault}"):
        jobs_of(f"dataset.path='{path}'")


def test_a_glob_gives_a_job_for_each_match(scans):
    jobs = jobs_of(f"dataset.path='{scans}/*.npz'", "dataset.frames=2,4")
    assert [job[2][-6] + job[3][-1] for job in jobs] == ["a2", "b2", "c2", "a4", "b4", "c4"]
    with pytest.raises(InputError, match="No file or folder matches"):
        jobs_of(f"dataset.path='{scans}/*.h5'")


def test_what_a_cohort_cannot_do_is_refused(scans, command):
    path = table_in(scans, "path,frames\na.npz,4\n")
    line = f"dataset.path='{path}'"
    with pytest.raises(InputError, match="is swept, and is also a column"):
        jobs_of(line, "dataset.frames=2,4")
    with pytest.raises(InputError, match="describe a sweep"):
        mocoexp.run(["dataset=file", line])
    status, printed = command("search=optuna", "dataset=file", line, "effort=1,2")
    assert status == 2 and "is a cohort" in printed


def test_a_cohort_runs_and_is_tabled_by_its_labels_and_groups(
    scans, command, tmp_path, monkeypatch
):
    monkeypatch.setattr(isolation.worker, "run", lambda request, *_: isolation.attempt(request))
    rows = "path;label;group;frames\na.npz;P1;ill;2\nb.npz;P1;ill;4\nc.npz;;well;\n"
    lines = [f"dataset.path='{table_in(scans, rows)}'", f"hydra.sweep.dir={tmp_path}"]
    status, printed = command(*QUICK, *lines, "method=gridding", "dataset.frames=1")
    assert status == 0, printed
    runs = mocoexp.table(tmp_path)
    assert runs["subject"].tolist() == ["P1", "P1", "c.npz"]
    assert runs["dataset.frames"].tolist() == [2, 4, 1]
    summary = mocoexp.table(tmp_path, summary=True)
    assert summary[["group", "subjects"]].to_numpy().tolist() == [["ill", 1], ["well", 1]]
    assert summary["heldout_error"][0] == pytest.approx(runs["heldout_error"][:2].mean())
