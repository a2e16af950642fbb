"""Run folders of version 0.1.0, which wrote all that release_v1.zip holds.

finished: cg_sense on a phantom, with run.json and frames.h5 of format version 1.
interrupted: the toy method on `scan`, stopped after one epoch of its last stage.
whole.h5: the result of that same command, without the interruption.
"""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
import yaml

import mocoexp


def record(folder):
    return json.loads((folder / "run.json").read_text())


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).with_name("release_v1.zip"), tmp_path)
    config = tmp_path / "interrupted" / "config.yaml"
    config.write_text(config.read_text().replace("SCAN", str(tmp_path / "scan")))
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def again(command, toy_options):
    """The command that made a folder, with more overrides."""
    return lambda name, *more: command(
        toy_options[0], *record(Path(name))["overrides"], f"hydra.run.dir={name}", *more
    )


def test_a_finished_run_opens_exports_and_is_reported(command):
    with h5py.File("finished/frames.h5") as file:
        frames = file["images"][()]
    result = mocoexp.load("finished")
    np.testing.assert_allclose(np.abs(np.stack(list(result))), np.abs(frames), atol=1e-5)
    assert command("export", "finished", "frames", "--out", "exported")[0] == 0
    with h5py.File("exported/frames.h5") as file:
        np.testing.assert_allclose(file["images"][()], frames, atol=1e-5)
    assert command("report", "finished", "--out", "page.html")[0] == 0
    assert "cg_sense" in Path("page.html").read_text()


def test_the_same_command_keeps_a_finished_run_and_says_so(again):
    files = [Path("finished", name) for name in ("result.h5", "metrics.json", "config.yaml")]
    before = [file.read_bytes() for file in files]
    for more in ([], ["effort=1", "export=[movie]"]):
        status, text = again("finished", *more)
        assert status == 0 and "begun by mocoexp 0.1.0" in text and "already finished" in text
    assert before == [file.read_bytes() for file in files] and Path("finished/frames.gif").exists()


@pytest.mark.parametrize("change", ["effort=2", "dataset.seed=1", "dataset.flaws.delay=1"])
def test_another_command_is_refused(again, change):
    status, text = again("finished", change)
    assert status == 2 and f"different config:\n  {change.partition('=')[0]}:" in text


def test_a_run_repeats_and_its_data_keep_their_digests(command):
    assert command("repeat", "finished", "again")[0] == 0
    prepare = yaml.safe_load(Path("again/config.yaml").read_text())["prepare"]
    assert prepare["calibrate"] is False
    old, new = mocoexp.load("finished"), mocoexp.load("again")
    assert new.metrics["psnr_db"] == pytest.approx(old.metrics["psnr_db"], abs=0.3)
    today = mocoexp.run(record(old.folder)["overrides"], "today").folder
    for key in ("input_hash", "data_key"):
        assert record(today)[key] == record(new.folder)[key] == record(old.folder)[key]


def test_an_interrupted_run_resumes_from_its_checkpoint(again):
    status, text = again("interrupted")
    assert status == 0 and "fit: reused" in text and "polish: resuming after epoch 1" in text
    resumed, whole = mocoexp.load("interrupted"), mocoexp.load("whole.h5")
    np.testing.assert_allclose(resumed[0], whole[0], atol=1e-3)
    assert "already finished" in again("interrupted")[1]


def test_a_run_in_its_default_folder_is_found_again(command, toy_options):
    folder = Path(shutil.copytree("interrupted", "outputs/toy-0123abcd"))
    assert command(toy_options[0], *record(folder)["overrides"])[0] == 0
    assert record(folder)["status"] == "finished" and list(folder.parent.iterdir()) == [folder]


def test_a_checkpoint_that_no_longer_fits_is_kept_with_a_warning(again):
    (path,) = Path("interrupted/checkpoints").glob("*.ckpt")
    torch.save(torch.load(path) | {"state_dict": {}}, path)
    status, text = again("interrupted")
    assert status == 0 and "does not suit today's stage" in text
    assert path.with_suffix(".unused").exists()
