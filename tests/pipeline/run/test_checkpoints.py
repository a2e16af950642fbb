"""An interrupted run ends as an uninterrupted one does."""

import contextlib
import errno
import json
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch

import mocoexp

EVERY_EPOCH = ["monitor.checkpoint_s=0", "cache_dir=null"]


@pytest.fixture
def check_resumes(run_toy, tmp_path):
    def check(message, whole_folder=None):
        identity = json.loads((tmp_path / "out" / "run.json").read_text())["id"]
        resumed = run_toy(*EVERY_EPOCH, folder=tmp_path / "out")
        whole = run_toy(*EVERY_EPOCH, folder=whole_folder)
        assert message in (resumed.folder / "run.log").read_text()
        np.testing.assert_allclose(resumed[0], whole[0], atol=1e-6)
        curves = [(run.folder / "curves.csv").read_text() for run in (resumed, whole)]
        assert curves[0] == curves[1]
        assert json.loads((resumed.folder / "run.json").read_text())["id"] == identity
        assert not list(resumed.folder.rglob(".partial*"))

    return check


@pytest.fixture
def arguments(toy_options, tmp_path):
    return [*toy_options, *EVERY_EPOCH, f"hydra.run.dir={tmp_path / 'out'}"]


def test_resumes_after_sigkill(arguments, check_resumes, monkeypatch, tmp_path):
    # All fits run in fresh processes: one that has run other tests may round differently.
    program, whole = [sys.executable, "-m", "mocoexp"], tmp_path / "whole"
    with monkeypatch.context() as patch:
        patch.setenv("TOY_TROUBLE", "kill@4")
        killed = subprocess.run([*program, *arguments])
    assert killed.returncode == -signal.SIGKILL
    identity = json.loads((tmp_path / "out" / "run.json").read_text())["id"]
    # One process for both, since starting one costs more than the fits do.
    commands = [arguments, [*arguments[:-1], f"hydra.run.dir={whole}"]]
    script = f"from mocoexp.cli.main import main\nfor command in {commands}: main(command)"
    subprocess.run([sys.executable, "-c", script], check=True)
    assert json.loads((tmp_path / "out" / "run.json").read_text())["id"] == identity
    check_resumes("fit: resuming after epoch 3", whole)


@pytest.fixture
def interrupted(arguments, command, monkeypatch):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch:
        patch.setenv("TOY_TROUBLE", "interrupt@3")
        status, text = command(*arguments)
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert status == 130 and "The same command resumes" in text


def test_resumes_after_ctrl_c(interrupted, check_resumes):
    check_resumes("fit: resuming after epoch 2")


def test_a_damaged_checkpoint_is_not_used(interrupted, check_resumes, tmp_path):
    (path,) = (tmp_path / "out" / "checkpoints").glob("*.ckpt")
    content = bytearray(path.read_bytes())
    image = torch.load(path)["state_dict"]["image.image"].numpy().tobytes()
    content[content.index(image) + 1002] ^= 0x40
    path.write_bytes(content)
    check_resumes("the checkpoint is damaged")


def test_resumes_after_a_full_disk(arguments, command, check_resumes, monkeypatch):
    save = torch.save

    def save_until_full(checkpoint, file):
        if checkpoint["epoch"] < 4:
            return save(checkpoint, file)
        file.write(b"half a checkpoint")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(torch, "save", save_until_full)
        status, text = command(*arguments)
    assert status == 1 and "disk is full" in text and "Traceback" not in text
    check_resumes("fit: resuming after epoch 4")


@pytest.mark.parametrize("method", ["extreme_mri", "moco_mslr"])
def test_every_stage_of_a_method_resumes(method, run_tiny, tmp_path, monkeypatch):
    from mocoexp.pipeline.run.checkpoints import AtomicCheckpoints

    overrides = [f"method={method}", "effort=0.1", "dataset.frames=6", *EVERY_EPOCH]
    whole = run_tiny(*overrides)
    save, stopped = AtomicCheckpoints.save_checkpoint, set()

    def save_and_stop(self, checkpoint, path, storage_options=None):
        save(self, checkpoint, path)
        if path not in stopped:
            stopped.add(path)
            raise KeyboardInterrupt

    monkeypatch.setattr(AtomicCheckpoints, "save_checkpoint", save_and_stop)
    while not (tmp_path / "out" / "metrics.json").exists():
        with contextlib.suppress(KeyboardInterrupt):
            run_tiny(*overrides, folder=tmp_path / "out")
    assert (tmp_path / "out" / "run.log").read_text().count("resuming after") == len(stopped) > 0
    resumed = np.stack(list(mocoexp.load(tmp_path / "out")))
    assert np.linalg.norm(resumed - np.stack(list(whole))) < 1e-3 * np.linalg.norm(resumed)
