"""Hydra's flags and settings do what Hydra's own manual says."""

import logging
from pathlib import Path

import pytest
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins

from mocoexp.pipeline.sweep import isolation
from mocoexp.pipeline.sweep.sweeps import Sweep

WATCHED = "+hydra.callbacks.watcher._target_=toy_hydra.Watcher"


@pytest.fixture
def toy(command, toy_options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(isolation.worker, "run", lambda request, *_: isolation.attempt(request))
    return lambda *lines: command(*toy_options, "effort=0.1", *lines)


@pytest.fixture
def seen(toy_options):
    import toy_hydra

    toy_hydra.seen.clear()
    return toy_hydra.seen


@pytest.fixture
def places(monkeypatch):
    """The working folder and Hydra's output folder, as each job sees them; no job runs."""
    found = []

    def run(*_):
        found.append((Path.cwd(), Path(HydraConfig.get().runtime.output_dir)))
        return {"seconds": 1.0}

    monkeypatch.setattr(isolation, "run_settings", run)
    return found


def test_a_single_run_follows_hydras_settings(toy, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    handlers = list(logging.root.handlers)
    status, text = toy(
        *("--run", "hydra.run.dir='~/out'", "hydra.job.chdir=true", "hydra.output_subdir=.hydra"),
        *("hydra/job_logging=default", "cache_dir=${hydra:runtime.output_dir}/cache"),
    )
    out = tmp_path / "home" / "out"
    assert status == 0 and not Path("~").exists() and Path.cwd() == tmp_path
    assert "effort=0.1" in yaml.safe_load((out / ".hydra" / "overrides.yaml").read_text())
    assert "[INFO] - Finished" in (out / "mocoexp.log").read_text() and text.count("Finished") == 1
    assert list(out.glob("cache/fit-*")) and logging.root.handlers == handlers


def test_callbacks_see_a_failed_job_as_failed(toy, seen):
    assert toy(WATCHED, "stage.polish.fate=diverge")[0] == 1
    assert toy("-m", WATCHED, "stage.polish.fate=diverge,live")[0] == 1
    assert seen == ["FAILED", "FAILED", "COMPLETED"]


def test_each_job_of_a_sweep_runs_in_its_own_folder(toy, places, tmp_path):
    lines = ["seed=5", "stage.fit.lr=0.1,0.2", "hydra.sweep.dir=o/seed${seed}"]
    assert toy("-m", *lines, "hydra.job.chdir=true")[0] == 0
    assert places == [(tmp_path / "o/seed5" / job,) * 2 for job in "01"]
    assert yaml.safe_load(Path("o/seed5/multirun.yaml").read_text())["seed"] == 5


def test_a_sweeps_folder_may_be_under_home_or_named_by_its_command(toy, places, monkeypatch):
    monkeypatch.setenv("HOME", str(Path.cwd() / "home"))
    toy("-m", "seed=1,2", "hydra.sweep.dir='~/o'")
    toy("-m", "seed=1,2")
    (named,) = Path("outputs").absolute().iterdir()
    assert [out.parent for _, out in places] == [Path.home() / "o"] * 2 + [named] * 2
    assert not Path("~").exists()


def test_a_launcher_sees_the_plain_overrides(toy, monkeypatch):
    asked = []
    monkeypatch.setattr(Sweep, "launch", lambda s, _: asked.append(s.config.hydra.launcher))
    launcher = ["hydra/launcher=submitit_slurm", "hydra.launcher.gpus_per_node=${trainer.devices}"]
    toy("-m", *launcher, "trainer.devices=4", "method=gridding,toy", "stage.fit.lr=0.1")
    assert asked[0].gpus_per_node == 4


def test_another_sweeper_gets_each_jobs_metric(toy, seen, places, monkeypatch):
    import toy_hydra

    monkeypatch.setattr("hydra_plugins.toy", toy_hydra, raising=False)
    Plugins.instance().register(toy_hydra.TwoSeeds)
    sweeper = "hydra.sweeper._target_=hydra_plugins.toy.TwoSeeds"
    status, text = toy("-m", sweeper, "+search.metric=seconds")
    assert status == 0, text
    assert seen == [1.0, 1.0]


def test_hydras_flags_are_taken(command, tmp_path, monkeypatch):
    assert "--shell-completion" in command("--hydra-help")[1]
    assert "hydra_bash_completion" in command("-sc", "install=bash")[1]
    monkeypatch.setenv("COMP_LINE", "mocoexp method=xd_")
    assert command("-sc", "query=bash")[1].strip() == "method=xd_grasp"
    (tmp_path / "mine.yaml").write_text("defaults: [config, _self_]\nseed: 7")
    assert command("-cp", tmp_path, "-cn", "mine", "-c", "job", "-p", "seed")[1] == "7\n"
    assert command("--run", "-m")[0] == command("-sc")[0] == 2
