import json

import pytest

from mocoexp.errors import InputError
from mocoexp.pipeline.config.composing import Composer
from mocoexp.pipeline.sweep import isolation
from mocoexp.pipeline.sweep.combinations import KeyFilter, expand
from mocoexp.pipeline.sweep.sweeps import Sweep
from mocoexp.pipeline.sweep.task import gpus_of_slot


def records(sweep):
    paths = sorted(sweep.glob("*/run.json"), key=lambda path: int(path.parent.name))
    return [json.loads(path.read_text()) for path in paths]


@pytest.fixture
def sweep(command, toy_options, tmp_path):
    folder = tmp_path / "a sweep"
    return lambda *lines: (
        *command("-m", *toy_options, f"hydra.sweep.dir={folder}", *lines),
        records(folder),
    )


@pytest.fixture
def in_process(monkeypatch):
    """Spares a test the child process and its imports."""
    monkeypatch.setattr(isolation.worker, "run", lambda request, *_: isolation.attempt(request))


def test_a_key_that_some_methods_lack_is_dropped_for_them():
    lines = ["method=gridding,extreme_mri", "stage.images.blocks=[4],[4,8]"]
    assert KeyFilter(Composer()).apply(expand(lines, [])) == [
        ["method=gridding"],
        ["method=extreme_mri", "stage.images.blocks=[4]"],
        ["method=extreme_mri", "stage.images.blocks=[4,8]"],
    ]


def test_listed_combinations_multiply_the_grid():
    assert expand(["seed=0,1", "effort=1"], ["effort=2 a=[1, 2]", ["b=x"]]) == [
        ["seed=0", "effort=2", "a=[1,2]"],
        ["seed=1", "effort=2", "a=[1,2]"],
        ["seed=0", "effort=1", "b=x"],
        ["seed=1", "effort=1", "b=x"],
    ]


@pytest.fixture
def handed(monkeypatch):
    """Each job's settings and variables; no job runs."""
    jobs = []

    def run(request, environment, _):
        jobs.append((request.settings, environment))
        return isolation.Outcome({"seconds": 1.0})

    monkeypatch.setattr(isolation.worker, "run", run)
    return jobs


@pytest.mark.parametrize("search", [[], ["search=optuna", "search.metric=seconds"]])
def test_a_glob_lists_a_groups_options(sweep, handed, search):
    assert sweep("trainer=glob(c*)", *search, *["search.n_trials=1"] * bool(search))[0] == 0
    assert [settings["trainer"]["accelerator"] for settings, _ in handed] == ["cpu"]


def test_a_sweep_without_values_is_refused():
    with pytest.raises(InputError, match=r"method=glob\(zz\*\) gives no values"):
        expand(["seed=0,1", "method=glob(zz*)"], [], Composer())


@pytest.mark.parametrize(
    "lines",
    [
        "seed=range(1000000000000)",
        "effort=range(1,2,1e-9)",
        "seed=range(5000) dataset.seed=range(5000)",
        "search=optuna effort=range(1,2,1e-9)",
        "search=fair dataset.holdout=0.1 method=cg_sense search.n_trials=1000000",
    ],
)
def test_a_huge_sweep_is_refused_before_its_jobs_are_listed(lines, command, tmp_path):
    status, text = command("-m", *lines.split(), f"hydra.sweep.dir={tmp_path / 'out'}")
    assert status == 2 and "10,000" in text and not (tmp_path / "out").exists()


def test_hydras_job_options_reach_each_job(sweep, handed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = ["hydra.job.chdir=true", "+hydra.job.env_set.JOB=n${hydra.job.num}"]
    assert sweep("seed=0,1", "cache_dir=kept", *options)[0] == 0
    assert [environment for _, environment in handed] == [{"JOB": "n0"}, {"JOB": "n1"}]
    assert {settings["cache_dir"] for settings, _ in handed} == {str(tmp_path / "kept")}


def test_max_batch_size_limits_each_launch(sweep, handed, monkeypatch):
    sizes, launch = [], Sweep.launch
    monkeypatch.setattr(Sweep, "launch", lambda s, jobs: sizes.append(len(jobs)) or launch(s, jobs))
    assert sweep("seed=0,1,2", "hydra.sweeper.max_batch_size=2")[0] == 0
    assert sizes == [2, 1] and [settings["seed"] for settings, _ in handed] == [0, 1, 2]


def test_an_option_that_lightning_refuses_is_bad_input(sweep, in_process):
    status, text, _ = sweep("+trainer.enable_checkpointing=false")
    assert status == 2 and "Check trainer.enable_checkpointing" in text


def test_a_key_that_no_method_has_stops_the_sweep_before_any_job(sweep):
    status, text, runs = sweep("method=toy,gridding", "stage.fit.lrr=1,2")
    assert (status, runs) == (2, []) and "Did you mean stage.fit.lr?" in text


def test_failed_jobs_are_recorded_and_the_sweep_goes_on(sweep):
    status, text, runs = sweep("stage.polish.fate=diverge,exhaust,be_killed,live")
    assert status == 1 and "1 of 4 jobs finished" in text
    assert [run["status"] for run in runs] == ["failed", "failed", "failed", "finished"]
    for run, cause in zip(runs, ["diverged", "Out of memory", "was killed"], strict=False):
        assert cause in run["error"]


def test_a_sweep_run_again_does_only_what_is_missing(sweep, in_process):
    _, _, first = sweep("stage.polish.lr=0.01,-1,0.02")
    assert [run["status"] for run in first] == ["finished", "failed", "finished"]
    assert [run.get("computed") for run in first] == [
        ["prepare", "fit", "polish"],
        None,
        ["polish"],
    ]
    status, text, second = sweep("stage.polish.lr=0.03,2e-2,0.01", "export=[frames]")
    assert status == 0 and text.count("already finished") == 2
    assert second[:3] == first and second[3]["computed"] == ["polish"]


def test_listed_combinations_need_no_flag(command, toy_options, in_process, tmp_path):
    listed = "search.combinations=['effort=0.1 seed=1','stage.polish.enabled=false']"
    assert command(*toy_options, listed, f"hydra.sweep.dir={tmp_path / 's'}")[0] == 0
    assert [list(run["keys"]) for run in records(tmp_path / "s")] == [
        ["prepare", "fit", "polish"],
        ["prepare", "fit"],
    ]


def test_parallel_jobs_share_their_early_stages(sweep):
    launcher = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    status, _, runs = sweep(*launcher, "stage.polish.lr=0.01,0.02")
    assert status == 0
    computed = sorted(step for run in runs for step in run["computed"])
    assert computed == ["fit", "polish", "polish", "prepare"]


def test_submitit_runs_a_job(sweep):
    status, text, runs = sweep("hydra/launcher=submitit_local")
    assert status == 0 and runs[0]["status"] == "finished" and "psnr_db" in text


def test_slots_take_the_gpus_in_turn():
    assert [gpus_of_slot(["4", "7"], slot, 1) for slot in range(3)] == [["4"], ["7"], ["4"]]
    assert gpus_of_slot(list("0123"), 1, 2) == ["2", "3"]


SEARCH = ["search=optuna", "stage.polish.lr=tag(log,interval(1e-3,1))", "stage.polish.epochs=1,2"]


def test_optuna_names_the_best_trial_and_can_go_on(sweep, in_process, tmp_path):
    _, _, first = sweep(*SEARCH, "dataset.holdout=0.1", "search.n_trials=2")
    status, text, runs = sweep(*SEARCH, "dataset.holdout=0.1", "search.n_trials=4")
    assert status == 0 and len(runs) == 4 and runs[:2] == first
    files = tmp_path.glob("a sweep/*/metrics.json")
    best = min(json.loads(file.read_text())["heldout_error"] for file in files)
    assert f"with heldout_error {best:.4g}" in text


def test_optuna_asks_for_a_holdout_before_any_work(sweep):
    status, text, runs = sweep(*SEARCH)
    assert (status, runs) == (2, []) and "dataset.holdout=0.1" in text


def test_a_named_sweep_takes_a_key_that_the_default_method_lacks(command, monkeypatch):
    launched = []
    monkeypatch.setattr(Sweep, "launch", lambda sweep, jobs: launched.extend(jobs))
    assert command("experiment=all_methods", "stage.training.epochs=4")[0] == 0
    assert sum("stage.training.epochs=4" in job for job in launched) == 4
    assert command("experiment=comparison", "stage.images.epoch=4")[0] == 2
