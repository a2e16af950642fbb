import subprocess
import sys

import pytest
import torch

import mocoexp

MISTAKES = {
    "stage.fit.lrr=1": "Did you mean stage.fit.lr?",
    "stage.images.blocks=[8]": "The stages of toy are fit, polish",
    "efort=2": "Did you mean effort?",
    "+stage.fit.colour=red": "There is no key stage.fit.colour",
    "method=moco": "Choose from:",
    "regulariser/field=wiggly": "bending",
    "effort=much": "effort must be a number, above 0",
    "effort=0": "effort must be a number, above 0",
    "seed=-1": "seed must be",
    "stage.fit.lr=nan": "stage.fit.lr must be",
    "stage.fit.epochs=2.5": "stage.fit.epochs must be",
    "stage.fit.fate=7": "stage.fit.fate must be text",
    "dataset.holdout=1": "dataset.holdout must be",
    "dataset.coils=many": "dataset.coils must be a whole number",
    "prepare.whiten=sometimes": "prepare.whiten must be true or false",
    "export=[pictures]": "no export format",
    "effort=1,2": "Add -m",
    "effort=(": "Cannot read the override",
    "effort=${nothing}": "nothing",
    "insepct": "Cannot read the override",
    "stage.fit.enabled=false": "polish needs movie",
    "method.stages=[fit,sand]": "names sand",
    "method.stages=[]": "gives a movie",
    "stage.fit._target_=nowhere.Stage": "cannot import nowhere.Stage",
    "callbacks=early_stopping": "dataset.holdout=0.1",
    "+trainer.max_epochs=3": "Use effort",
    "dataset=file": "dataset.path needs a value",
    "~seed": "seed",
    "prepare.max_coils=0": "prepare.max_coils must be",
    "+analysis.folow=1": "Did you mean analysis.follow?",
    "regulariser.field.weight=1": "would change nothing",
}
if not torch.cuda.is_available():
    MISTAKES["trainer=gpu"] = "finds no CUDA device"


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_gets_a_short_message_before_any_work(mistake, command, toy_options, tmp_path):
    status, text = command(*toy_options, mistake, f"hydra.run.dir={tmp_path / 'out'}")
    assert status == 2
    assert MISTAKES[mistake] in text and len(text.splitlines()) <= 4
    assert not (tmp_path / "out").exists()


def test_a_value_that_stages_share_is_refused_by_the_key_that_was_typed(command, tmp_path):
    text = command("regulariser.image.weight=-1", f"hydra.run.dir={tmp_path}/out")[1]
    assert "regulariser.image.weight must be a number, 0 or more" in text


def test_early_stopping_watches_only_stages_that_exist(command, toy_options):
    lines = ["callbacks=early_stopping", "callbacks.early_stopping.stages=[fitt]"]
    assert "stages must be a list, each one of fit, polish" in command(*toy_options, *lines)[1]


def test_an_optimisers_own_refusal_does_not_wait_for_its_stage(command, tmp_path):
    lines = ["method=moco_joint", "stage.motion.optimiser.eps=-1", f"hydra.run.dir={tmp_path}/out"]
    status, text = command(*lines)
    assert status == 2 and "stage.motion.optimiser: Invalid epsilon" in text
    assert not (tmp_path / "out").exists()


def test_a_misspelt_command_gets_a_hint(command):
    assert "Did you mean `mocoexp inspect`?" in command("insepct", "scan.h5")[1]


def test_help_and_config_errors_do_not_wait_for_torch(tmp_path):
    script = """
import sys
from mocoexp.cli.main import main
for arguments in (
    ["--help"],
    ["efort=1"],
    ["effort=0"],
    ["dataset=file", "dataset.path=none"],
    ["dataset.holdout=1"],
    ["-m", "seed=range(1000000)"],
):
    try:
        main(arguments)
    except SystemExit as stop:
        assert stop.code == (0 if arguments == ["--help"] else 2)
assert not {"torch", "numba", "pytorch_lightning", "wandb", "matplotlib"} & set(sys.modules)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "moco_mslr" in done.stdout


def test_the_config_can_be_shown(command):
    assert command("--cfg", "job", "-p", "dataset", "dataset.coils=7")[1].count("coils: 7") == 1


def test_every_public_name_exists():
    assert [getattr(mocoexp, name).__name__ for name in mocoexp.__all__] == mocoexp.__all__
