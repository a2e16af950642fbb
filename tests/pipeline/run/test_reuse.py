"""Nothing is reused but what the same input gave, whole."""

import dataclasses
import json
import os
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import mocoexp
from mocoexp import InputError
from mocoexp.pipeline.cache.scan_digest import scan_digest
from mocoexp.pipeline.config.building import build
from mocoexp.pipeline.config.composing import as_config, resolve
from mocoexp.pipeline.config.hashing import digest
from mocoexp.prepare import preparation

QUICK = ["method=gridding", "monitor.pictures=false", "prepare.calibrate=false"]
FILE = ["dataset=file", "dataset.path=raw", "dataset.frames=2", "dataset.matrix=[32,28]"]
OWN = ["~dataset", "+dataset={_target_:toy_data.subject,name:raw,frames:2}"]


def record(folder):
    return json.loads(Path(folder, "run.json").read_text())


@pytest.fixture
def kspace(tiny_scan, toy_options, tmp_path, monkeypatch):
    """That of the scan in the folder `raw`."""
    monkeypatch.chdir(tmp_path)
    Path("raw").mkdir()
    np.save("raw/ksp.npy", kspace := tiny_scan.kspace.read(0, tiny_scan.kspace.shape[1]))
    np.save("raw/coord.npy", tiny_scan.trajectory)
    return kspace


def test_a_users_dataset_is_known_by_the_scan_that_it_gives(kspace, command):
    first = mocoexp.run([*QUICK, *OWN], "first")
    assert record(mocoexp.run([*QUICK, *OWN], "same").folder)["computed"] == []
    # A folder of version 0.2.0, which knew such a dataset by its keys.
    keys = yaml.safe_load(Path("same/config.yaml").read_text())["dataset"]
    Path("same/run.json").write_text(json.dumps(record("same") | {"input_hash": digest(keys)}))
    assert command("repeat", "same", "repeated")[0] == 0

    np.save("raw/ksp.npy", kspace.conj())
    second = mocoexp.run([*QUICK, *OWN], "second")
    assert record("second")["computed"] == ["prepare", "gridding"]
    assert record("second")["data_key"] != record("first")["data_key"]
    assert np.linalg.norm(abs(second[0]) - abs(first[0])) > 0.1 * np.linalg.norm(first[0])
    with pytest.raises(InputError, match="input has changed"):
        mocoexp.run([*QUICK, *OWN], "first")


def test_every_part_of_a_scan_counts_but_its_notes(tiny_scan):
    kspace = tiny_scan.kspace.read(0, tiny_scan.kspace.shape[1])
    same = {"kspace": mocoexp.ArrayReadouts(kspace.copy()), "notes": ("Read from elsewhere.",)}
    kspace[-1, -1, -1] += 1
    changes = [
        {"kspace": mocoexp.ArrayReadouts(kspace)},
        {"trajectory": -tiny_scan.trajectory},
        {"belt": np.zeros(kspace.shape[1])},
        {"tr_s": np.float32(7)},
        {"truth": dataclasses.replace(tiny_scan.truth, images=2 * tiny_scan.truth.images[:])},
        same,
    ]
    digests = [scan_digest(dataclasses.replace(tiny_scan, **change)) for change in changes]
    assert len(set(digests)) == len(changes) and digests[-1] == scan_digest(tiny_scan)


@pytest.mark.parametrize(
    ("dataset", "trace"), [(FILE, "bytes"), (FILE, "stamp"), (OWN, "bytes")], ids=str
)
def test_an_input_that_is_overwritten_while_it_is_read_is_not_kept(
    dataset, trace, kspace, monkeypatch
):
    def overwrite(*_, **__):
        stamp = Path("raw/ksp.npy").stat().st_mtime_ns
        np.load("raw/ksp.npy", "r+")[:] *= 2 if trace == "bytes" else 1
        os.utime("raw/ksp.npy", ns=(stamp, stamp + 10**9 * (trace == "stamp")))

    overwrite.__module__ = preparation.__name__
    monkeypatch.setattr(preparation, "prepare", overwrite)
    with pytest.raises(InputError, match="changed while it was being read"):
        mocoexp.run([*QUICK, *dataset], "out")
    assert not list(Path("cache").glob("*prepare-*"))


def test_a_stages_file_that_changes_during_the_run_is_noticed(run_toy, tmp_path, monkeypatch):
    import toy_stages

    (note := tmp_path / "weights.txt").write_text("one")
    monkeypatch.setattr(toy_stages.ToyFit, "on_fit_end", lambda _: note.write_text("two"))
    with pytest.raises(InputError, match="has changed since the run began"):
        run_toy(f"stage.polish.note={note}")
    assert not list(tmp_path.glob("cache/*polish-*"))


def test_a_finished_run_with_a_damaged_file_is_mended(run_toy, command):
    first = run_toy("dataset.holdout=0.1")
    folder, image = first.folder, first[0]
    for name in ("result.h5", "metrics.json", "analysis.h5", "heldout.npz"):
        whole = (folder / name).read_bytes()
        (folder / name).write_bytes(whole[: len(whole) // 2])
        status, text = command("measure", folder)
        assert status == 2 and "damaged" in text
        if name == "metrics.json":
            assert mocoexp.load(folder).metrics == {}
        again = run_toy("dataset.holdout=0.1", folder=folder)
        assert f"{name} is damaged" in (folder / "run.log").read_text()
        assert again.metrics["heldout_error"] == first.metrics["heldout_error"]
        assert (folder / name).stat().st_size > len(whole) // 2
    content = bytearray((folder / "result.h5").read_bytes())
    content[content.index(first.movie.images.image.numpy().tobytes()) + 1002] ^= 0x40
    (folder / "result.h5").write_bytes(content)
    np.testing.assert_array_equal(run_toy("dataset.holdout=0.1", folder=folder)[0], image)
    assert (folder / "result.damaged").read_bytes() == content


def test_an_escaped_interpolation_stays_text(kspace, command):
    Path("raw").rename("${seed} ${open")
    status, text = command(*QUICK, *FILE, r"dataset.path='\${seed} \${open'", "hydra.run.dir=out")
    assert status == 0, text
    assert command("repeat", "out", "again")[0] == 0
    assert Path("again/config.yaml").read_text().count("${") == 2
    assert command("measure", "out")[0] == 0


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from(["${", "seed", "}", "\\", "%7B", " "]), max_size=6).map("".join))
def test_resolved_text_is_never_resolved_again(text):
    plain = {"seed": 0, "tags": [text], "inner": {"tag": text}}
    assert resolve(as_config(plain)) == plain
    assert build({"_target_": "builtins.dict", **plain}, "node") == plain
