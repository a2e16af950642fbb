import csv
import json
import shutil

import h5py
import numpy as np
import pytest
import yaml
from PIL import Image

import mocoexp
from mocoexp import DivergedError, InputError
from mocoexp.pipeline.cache import code_digest
from mocoexp.tracking import journal, progress


def record(folder):
    return json.loads((folder / "run.json").read_text())


def test_a_run_leaves_its_folder(run_toy):
    result = run_toy("monitor.pictures=true", "dataset.holdout=0.1", "export=[frames]", "seed=3")
    folder = result.folder
    assert {"seconds", "peak_memory_gb", "heldout_error", "psnr_db", "ssim"} <= set(result.metrics)
    assert result.metrics["psnr_db"] > 15
    facts = record(folder)
    assert (facts["status"], facts["method"], facts["seed"]) == ("finished", "toy", 3)
    assert facts["versions"]["mocoexp"] == mocoexp.__version__
    assert yaml.safe_load((folder / "config.yaml").read_text())["dataset"]["holdout"] == 0.1
    rows = list(csv.DictReader((folder / "curves.csv").open()))
    losses = [float(row["value"]) for row in rows if row["stage"] == "fit"]
    assert len(losses) == 6 and losses[-1] < losses[0] / 4
    for name in ("curves.png", "movie.gif", "snapshots/fit-image-0006.png"):
        assert np.ptp(Image.open(folder / name).convert("L")) > 100
    assert sorted(path.name for path in (folder / "checkpoints").iterdir()) == [
        "fit.h5",
        "maps.npz",
        "polish.h5",
        "warnings.json",
    ]
    with h5py.File(folder / "frames.h5") as file:
        np.testing.assert_allclose(np.abs(file["images"][2]), np.abs(result[2]), atol=1e-5)


def test_effort_scales_epochs_and_leaves_at_least_one(run_toy):
    rows = csv.DictReader((run_toy("effort=0.25").folder / "curves.csv").open())
    assert [(row["stage"], row["epoch"]) for row in rows] == [
        ("fit", "1"),
        ("fit", "2"),
        ("polish", "1"),
    ]


def test_only_what_a_change_touches_is_computed_again(run_toy, tmp_path):
    def computed(*overrides):
        return record(run_toy(*overrides).folder)["computed"]

    first, again = run_toy(), run_toy()
    assert record(again.folder)["computed"] == []
    assert "fit: reused" in (again.folder / "run.log").read_text()
    assert (again.folder / "curves.csv").read_text() == (first.folder / "curves.csv").read_text()
    assert (again.folder / "rate.txt").read_text() == "0.01"
    assert again.metrics["fit_seconds"] == first.metrics["fit_seconds"]
    assert computed("stage.polish.lr=0.02") == ["polish"]
    assert computed("stage.fit.lr=0.02") == ["fit", "polish"]
    assert computed("dataset.holdout=0.1") == ["prepare", "fit", "polish"]
    note = tmp_path / "weights.txt"
    for text, expected in [("one", ["polish"]), ("one", []), ("two", ["polish"])]:
        note.write_text(text)
        assert computed(f"stage.polish.note={note}") == expected


def test_a_stage_that_does_not_read_the_scan_serves_other_scans(run_toy):
    training = "stage.fit._target_=toy_stages.ToyTraining"
    run_toy(training)
    assert record(run_toy(training, "dataset.seed=1").folder)["computed"] == ["prepare", "polish"]


def test_a_reused_stage_gives_what_a_fresh_one_does(run_toy, tmp_path):
    run_toy("stage.polish.lr=0.03")
    reusing, fresh = run_toy(), run_toy("cache_dir=null")
    np.testing.assert_array_equal(reusing[0], fresh[0])
    assert record(fresh.folder)["computed"] == ["prepare", "fit", "polish"]
    assert not (fresh.folder / "checkpoints" / "steps").exists()


def test_a_finished_run_is_left_alone_but_may_gain_exports(run_toy):
    folder = run_toy().folder
    before = (folder / "result.h5").stat().st_mtime_ns, (folder / "metrics.json").read_text()
    run_toy("export=[frames]", "cache_dir=null", folder=folder)
    assert before == (
        (folder / "result.h5").stat().st_mtime_ns,
        (folder / "metrics.json").read_text(),
    )
    assert (folder / "frames.h5").exists()


@pytest.mark.parametrize("module", ["scoring", "review"])
def test_a_change_to_the_scoring_code_scores_again_and_fits_nothing(run_toy, monkeypatch, module):
    first = run_toy("cache_dir=null")
    written = (first.folder / "result.h5").stat().st_mtime_ns
    metrics = first.folder / "metrics.json"
    metrics.write_text(json.dumps(first.metrics | {"psnr_db": -1.0}))
    assert run_toy("cache_dir=null", folder=first.folder).metrics["psnr_db"] == -1
    if module == "review":
        shutil.rmtree(first.folder / "checkpoints")
    read = code_digest.file_digest
    monkeypatch.setattr(code_digest, "file_digest", lambda p: read(p) + "x" * (p.stem == module))
    assert run_toy("cache_dir=null", folder=first.folder).metrics == pytest.approx(first.metrics)
    assert (first.folder / "result.h5").stat().st_mtime_ns == written


def test_a_long_run_states_its_time_and_shows_a_movie_early(run_toy, tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "LONG_RUN_S", 0)
    monkeypatch.setattr(progress, "FIRST_LINE_S", 0)
    with pytest.raises(DivergedError):
        run_toy("monitor.pictures=true", "stage.polish.fate=diverge", folder=tmp_path / "out")
    assert np.ptp(Image.open(tmp_path / "out" / "preview.gif").convert("L")) > 100
    text = (tmp_path / "out" / "run.log").read_text()
    assert text.index("Expected time") < text.index("coarse movie") < text.index("fit: done")


def test_a_result_that_is_computed_again_takes_its_exports_along(run_toy, tmp_path):
    note = tmp_path / "weights.txt"
    note.write_text("one")
    folder = run_toy(f"stage.polish.note={note}", "export=[frames]").folder
    note.write_text("two")
    before = (folder / "frames.h5").stat().st_ino
    run_toy(f"stage.polish.note={note}", folder=folder)
    assert record(folder)["computed"] == ["polish"]
    assert (folder / "frames.h5").stat().st_ino != before


def test_a_folder_with_another_config_is_refused_untouched(run_toy):
    folder = run_toy().folder
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    with pytest.raises(InputError, match=r"stage\.fit\.lr: 0\.05 there, 0\.02 here"):
        run_toy("stage.fit.lr=0.02", folder=folder)
    assert before == {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_users_own_config_file_is_not_overwritten(run_toy, tmp_path):
    (tmp_path / "config.yaml").write_text("mine")
    with pytest.raises(InputError, match="unknown origin"):
        run_toy(folder=tmp_path)
    assert (tmp_path / "config.yaml").read_text() == "mine"


def test_a_command_with_bad_input_can_be_mended_in_the_same_folder(run_toy, tmp_path):
    with pytest.raises(InputError):
        run_toy("analysis.frame=99", folder=tmp_path / "out")
    assert record(tmp_path / "out")["status"] == "failed"
    assert (
        record(run_toy("analysis.frame=1", folder=tmp_path / "out").folder)["status"] == "finished"
    )


def test_divergence_is_recorded(run_toy, tmp_path):
    with pytest.raises(DivergedError):
        run_toy("stage.polish.fate=diverge", folder=tmp_path / "out")
    assert record(tmp_path / "out")["status"] == "failed"
    assert "diverged" in record(tmp_path / "out")["error"]
    assert not (tmp_path / "out" / "result.h5").exists()


@pytest.fixture
def raw_folder(tiny_scan, tmp_path):
    folder = tmp_path / "raw"
    folder.mkdir()
    np.save(folder / "ksp.npy", tiny_scan.kspace.read(0, tiny_scan.kspace.shape[1]))
    np.save(folder / "coord.npy", tiny_scan.trajectory)
    return folder


def test_input_is_known_by_its_content(run_tiny, raw_folder, tmp_path, command):
    def run(path, **options):
        keys = [
            "dataset=file",
            f"dataset.path={path}",
            "dataset.frames=2",
            "prepare.auto_fov=false",
        ]
        return run_tiny("method=gridding", *keys, **options)

    first = run(raw_folder)
    moved = raw_folder.rename(tmp_path / "moved")
    second = run(moved)
    assert record(second.folder)["computed"] == []
    assert record(second.folder)["data_key"] == record(first.folder)["data_key"]

    status, _ = command("repeat", first.folder, tmp_path / "again", f"dataset.path={moved}")
    assert status == 0
    assert record(tmp_path / "again")["computed"] == ["prepare", "gridding"]
    np.testing.assert_allclose(mocoexp.load(tmp_path / "again")[0], first[0], atol=1e-5)

    np.save(moved / "ksp.npy", np.load(moved / "ksp.npy")[::-1] * 2)
    assert record(run(moved).folder)["computed"] == ["prepare", "gridding"]
    with pytest.raises(InputError, match="input has changed"):
        run(moved, folder=second.folder)
    status, text = command("repeat", second.folder, tmp_path / "third")
    assert status == 2 and "hash differs" in text


def test_a_network_may_not_train_on_the_readouts_that_score_it(run_tiny, raw_folder, tmp_path):
    other = tmp_path / "under another name"
    other.mkdir()
    np.save(other / "kspace.npy", 3 * np.load(raw_folder / "ksp.npy").conj())
    np.save(other / "traj.npy", np.load(raw_folder / "coord.npy"))
    own = ["method=mbdl_spatial", "dataset=file", f"dataset.path={raw_folder}", "training=files"]
    for listed in (raw_folder, other):
        with pytest.raises(InputError, match="would see the held-out readouts"):
            run_tiny(*own, "dataset.holdout=0.1", f"training.train_paths=['{listed}']")
    lists = [f"training.train_paths=['{other}']", f"training.test_paths=[{raw_folder}]"]
    with pytest.raises(InputError, match="hold the same k-space"):
        run_tiny(*own, *lists)
    phantoms = ["method=mbdl_spatial", "training=phantoms", "dataset.holdout=0.1"]
    with pytest.raises(InputError, match="phantom 2001 is also the dataset"):
        run_tiny(*phantoms, "dataset.seed=2001")


def test_without_a_folder_equal_settings_meet_in_one(toy_options, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command(*toy_options)[0] == 0
    assert "already finished" in command(*toy_options, "effort=1", "export=[frames]")[1]
    assert command(*toy_options, "effort=0.1")[0] == 0
    assert len(list(tmp_path.glob("outputs/toy-*"))) == 2


def test_a_stage_fitted_without_pictures_gets_them_when_reused(run_tiny, tmp_path):
    overrides = ("method=gridding", f"cache_dir={tmp_path / 'cache'}")
    run_tiny(*overrides)
    folder = run_tiny(*overrides, "monitor.pictures=true").folder
    assert json.loads((folder / "run.json").read_text())["computed"] == []
    assert list(folder.glob("snapshots/gridding-image-*.png"))
