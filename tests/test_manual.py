"""Every page's commands and Python run in order, as printed but for the size of the work."""

import re
import shlex
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import mocoexp
import mocoexp.operators
from mocoexp.cli.main import COMMANDS
from mocoexp.data.phantom.simulate import make_phantom
from mocoexp.pipeline.config.composing import Composer, resolve
from mocoexp.pipeline.run.export import export
from mocoexp.pipeline.run.plan import plan_steps
from mocoexp.pipeline.sweep import sweeps
from mocoexp.pipeline.sweep.isolation import attempt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PAPER = ROOT / "docs" / "tutorials" / "paper.md"
QUICK = ["effort=0.001", "monitor.pictures=false"]
# Their examples name three axes.
PAGES_IN_3D = ("analysis", "exports")
# These need hardware, or a scan that is not ours, so their config is only composed.
NOT_RUN = re.compile(r"^(srun|torchrun) |submitit_slurm|trainer=ddp|dataset=extreme_lung")
RUNS_OF_A_SWEEP = 2


def blocks_of(page):
    return re.findall(r"^```(sh|python|yaml)\n(.*?)^```", page.read_text(), re.DOTALL | re.M)


def documented_in(page):
    return re.findall(r"^::: (\S+)", page.read_text(), re.M)


def save_if_a_file(block, folder):
    """A block that has a file's name as a comment is that file."""
    if file := re.search(r"^# (\S+\.(py|yaml))$", block, re.M):
        (folder / file[1]).parent.mkdir(parents=True, exist_ok=True)
        (folder / file[1]).write_text(block)
    return bool(file)


def arrays_of_a_scan(matrix, seed=0):
    scan = make_phantom(matrix, duration_s=12, tr_s=0.05, coils=2, breathing_mm=40, seed=seed)
    return {"ksp": scan.kspace.read(0, scan.kspace.shape[1]), "coord": scan.trajectory}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """For 2 and 3 axes, a folder with every file that the manual supposes its reader to have."""
    folders = {}
    for matrix in (24, 20), (16, 12, 14):
        folder = folders[len(matrix)] = tmp_path_factory.mktemp("inputs")
        arrays = arrays_of_a_scan(matrix)
        for name in ("scan", "new", "other"):
            (folder / name).mkdir()
            for key, array in arrays.items():
                np.save(folder / name / f"{key}.npy", array)
        for name in ("scan", "MRI_Raw"):
            with h5py.File(folder / f"{name}.h5", "w") as file:
                file.update(arrays)
        scipy.io.savemat(folder / "scan.mat", arrays)
    for seed, name in enumerate("abcde", 1):
        with h5py.File(folders[2] / f"{name}.h5", "w") as file:
            file.update(arrays_of_a_scan((24, 20), seed))
    (folders[2] / "scans").mkdir()
    for name in "ab":
        shutil.copy(folders[2] / f"{name}.h5", folders[2] / "scans")
    (folders[2] / "cohort.csv").write_text("path,label\nscans/a.h5,P01\nscans/b.h5,P02\n")
    run = tmp_path_factory.mktemp("extreme")
    mocoexp.run(["method=extreme_mri", "dataset=phantom_tiny", "dataset.frames=2", *QUICK], run)
    shutil.copy(export(run, "extreme")[0], folders[3] / "img.h5")
    return folders


def shrunk(words):
    """A run's arguments, with those that make it small after them."""
    text = " ".join(words)
    if "dataset=file" in text:
        small = ["dataset.tr_s=0.05", "dataset.voxel_mm=14"]
        small += ["dataset.frames=12", "dataset.frame_s=null"]
    elif "dataset=series" in text:
        small = []
    else:
        small = ["dataset.duration_s=12", "dataset.tr_s=0.05", "dataset.frame_s=1"]
        small += ["dataset.coils=2", "dataset.breathing_mm=40"]
        is_3d = "export=" in text and "kspace" not in text
        small += ["dataset.matrix=[16,12,14]" if is_3d else "dataset.matrix=[24,20]"]
    if re.search("method=mbdl|experiment=mbdl", text) and " weights=" not in text:
        small += ["stage.training.steps_per_epoch=1"]
    if "training=files" in text:
        small += ["training.reader.tr_s=0.05"]
    if re.search("search=optuna|fair_comparison", text):
        small += [f"search.n_trials={RUNS_OF_A_SWEEP}"]
    return [*words, *small, *QUICK]


@pytest.fixture
def short_sweeps(monkeypatch):
    """A few jobs of each sweep run, in this process. tests/pipeline covers the other processes."""
    launch = sweeps.Sweep.launch

    def launch_few(sweep, jobs):
        return launch(sweep, jobs[:: -(-len(jobs) // RUNS_OF_A_SWEEP)])

    monkeypatch.setattr(sweeps.Sweep, "launch", launch_few)
    monkeypatch.setattr(sweeps.worker, "run", lambda request, *_: attempt(request))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks_of(page) and page != PAPER], ids=lambda p: p.stem
)
def test_the_page_runs(page, inputs, short_sweeps, command, tmp_path, monkeypatch):
    shutil.copytree(inputs[2 + (page.stem in PAGES_IN_3D)], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    run = mocoexp.run
    monkeypatch.setattr(mocoexp, "run", lambda words, folder: run(shrunk(words), folder))
    names = {}
    for language, block in blocks_of(page):
        if save_if_a_file(block, tmp_path):
            continue
        if language == "python":
            exec(block, names)
        elif language == "sh":
            for line in block.replace("\\\n", " ").splitlines():
                check_command(line, command)


@pytest.mark.pipeline
@pytest.mark.skipif(not shutil.which("bart"), reason="needs BART")
def test_a_paper_takes_under_forty_lines_and_holds_the_readers_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    blocks = [block for _, block in blocks_of(PAPER)]
    assert sum(bool(line) for line in "".join(blocks).splitlines()) < 40
    reconstruct, names = mocoexp.reconstruct, {}

    def briefly(*arguments, settings=(), **keys):
        settings = {"effort": 0.1, "monitor.pictures": False, **dict(settings)}
        return reconstruct(*arguments, settings=settings, **keys)

    monkeypatch.setattr(mocoexp, "reconstruct", briefly)
    for block in blocks:
        if not save_if_a_file(block, tmp_path):
            exec(block.replace("(96, 80)", "(32, 28), coils=2"), names)
    mine, bart = mocoexp.load("paper/mine"), mocoexp.load("paper/bart")
    assert type(mine.movie.images) is names["NeuralField"] and mine.fields is not None
    assert mine.metrics["psnr_db"] > bart.metrics["psnr_db"]
    assert all(label in Path("table.tex").read_text() for label in names["labels"].values())
    assert Path("figure.pdf").read_bytes().startswith(b"%PDF")


def check_command(line, command):
    words = shlex.split(line, comments=True)
    if words[:1] == ["python"]:
        source = (ROOT / words[1]).read_text()
        assert all(word.lstrip("-") in source for word in words if word.startswith("--")), line
    elif words[:1] == ["pytest"]:
        assert all((ROOT / word).exists() for word in words if word.startswith("tests")), line
    elif words == ["mocoexp", "check"]:
        assert "check" in COMMANDS  # tests/cli/test_check.py runs it
    elif words[:2] == ["mocoexp", "view"]:
        assert "view" in COMMANDS  # tests/report/test_viewer.py runs it
    elif words[:1] == ["make"]:
        assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text(), line
    elif NOT_RUN.search(line):
        overrides = [word.split(",")[0] for word in words if re.match(r"[\w./]+=", word)]
        assert plan_steps(resolve(Composer().compose(overrides))), line
    elif words[:1] == ["mocoexp"]:
        is_run = len(words) == 1 or "=" in words[1] or words[1].startswith("-")
        # The parallel launcher's workers would run the job in processes of their own.
        arguments = [word.replace("n_jobs=4", "n_jobs=1") for word in words[1:]]
        status, text = command(*(shrunk(arguments) if is_run else arguments))
        assert status == 0, f"{line}\n{text}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            slugs = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
            assert anchor in slugs + documented_in(path), f"{target}#{anchor}"


def test_the_reference_has_every_public_name():
    names = {name.rpartition(".")[2] for name in documented_in(ROOT / "docs" / "api.md")}
    assert {*mocoexp.__all__, *mocoexp.operators.__all__} <= names


def test_every_picture_is_shown_and_together_they_are_small():
    pictures = list((ROOT / "docs" / "pictures").iterdir())
    text = "".join(page.read_text() for page in PAGES)
    assert not [path.name for path in pictures if f"pictures/{path.name})" not in text]
    assert sum(path.stat().st_size for path in pictures) < 600_000


@pytest.fixture
def run_extended(run_tiny, tmp_path, monkeypatch):
    """`run_tiny`, with the files of the tutorial on extending."""
    for _, block in blocks_of(ROOT / "docs" / "tutorials" / "extending.md"):
        save_if_a_file(block, tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    return lambda *overrides: run_tiny(*overrides, config_dir=tmp_path / "my_conf")


def test_the_example_stage_lowers_its_loss(run_extended):
    result = run_extended("method=still", "dataset.frames=4")
    rows = (result.folder / "curves.csv").read_text().splitlines()[1:]
    losses = [float(row.rpartition(",")[2]) for row in rows]
    assert len(losses) == 10 and losses[-1] < losses[0]


def test_the_example_motion_model_finds_the_breath(run_extended):
    result = run_extended("method=one_pattern", "effort=0.5", "dataset.breathing_mm=30")
    assert result.metrics["motion_error_mm"] < 0.6 * result.metrics["motion_mm"]
    assert result.metrics["breathing_correlation"] > 0.9
    assert type(mocoexp.load(result.folder).movie.motion).__name__ == "OnePattern"
