"""`reconstruct`, `sweep` and `score`, as a user calls them."""

import json
import subprocess
import warnings

import numpy as np
import pytest
import torch

import mocoexp
from mocoexp.calls import scratch
from mocoexp.calls.overrides import typed
from mocoexp.pipeline.config.composing import parse
from mocoexp.pipeline.run import work

WEIGHT = "regulariser.image.weight"


@pytest.fixture(scope="module")
def arrays(tiny_scan):
    return tiny_scan.kspace.read(0, tiny_scan.kspace.shape[1]), tiny_scan.trajectory


@pytest.fixture
def fitted(monkeypatch):
    """The names of the stages that are fitted from now on."""
    names, fit = [], work.fit
    monkeypatch.setattr(work, "fit", lambda r, *rest: names.append(r.step.name) or fit(r, *rest))
    monkeypatch.setattr(subprocess, "Popen", None)
    return names


def test_arrays_give_what_their_file_gives_and_leave_nothing(
    arrays, tiny_scan, tmp_path, monkeypatch, capsys
):
    (here := tmp_path / "here").mkdir()
    monkeypatch.chdir(here)
    monkeypatch.setenv("MOCOEXP_CACHE", str(here / "cache"))
    state, truth = torch.get_rng_state(), tiny_scan.truth.images
    with torch.no_grad():
        tensors = map(torch.from_numpy, arrays)
        result = mocoexp.reconstruct(*tensors, method="cg_sense", truth=truth, holdout=0.1)
    printed = capsys.readouterr()
    assert printed.out == "" and printed.err.count("\n") == 1 and "100%" in printed.err
    assert not list(here.iterdir()) and result.folder is None
    assert {path.name for path in scratch.scratch()[0].iterdir()} == {"cache", "lock", "locked"}
    assert torch.equal(state, torch.get_rng_state())
    assert "flicker" not in result.metrics and result.config["method"]["name"] == "cg_sense"
    assert result.maps.shape == (3, 32, 28) and result.fields is None and result.warnings == []
    assert any("(dataset.units)" in note for note in result.notes)
    np.testing.assert_allclose(result.template, result[0], atol=1e-5)

    np.savez(tmp_path / "scan.npz", ksp=arrays[0], coord=arrays[1], truth=truth)
    lines = "method=cg_sense dataset=file dataset.path=../scan.npz dataset.holdout=0.1"
    run = mocoexp.run(f"{lines} monitor.pictures=false", "run")
    np.testing.assert_array_equal(result[:], run[:])
    for scores in (result.metrics, mocoexp.score(run, truth), mocoexp.score(3 * run[:], truth)):
        for name in ("psnr_db", "ssim", "nrmse"):
            assert scores[name] == pytest.approx(run.metrics[name], rel=1e-4)
    assert result.metrics["heldout_error"] == run.metrics["heldout_error"]


@pytest.mark.filterwarnings("ignore:The data show motion")
def test_another_weight_reuses_the_stages_before_it(tiny_scan, fitted):
    def call(weight):
        settings = {"effort": 0.05, WEIGHT: weight, "stage.navigator.bins": 2}
        return mocoexp.reconstruct(tiny_scan, method="xd_grasp", settings=settings)

    first, second = call(0.01), call(0.3)
    assert fitted == ["navigator", "states", "states"]
    assert second.shape == (16, 32, 28) and not np.allclose(first, second)


def test_a_kept_run_repeats_and_is_not_overwritten(tiny_scan, tmp_path, command):
    folder, quick = tmp_path / "a run's (folder)", {"monitor.pictures": False}
    kept = mocoexp.reconstruct(tiny_scan, method="gridding", folder=folder, settings=quick)
    assert kept.folder == folder and "flicker" in kept.metrics
    assert command("repeat", folder, tmp_path / "again")[0] == 0
    np.testing.assert_array_equal(mocoexp.load(tmp_path / "again")[0], kept[0])
    with pytest.raises(mocoexp.InputError, match="different config"):
        mocoexp.reconstruct(tiny_scan, method="gridding", folder=folder, settings=quick, tr_s=1)
    assert len(list((folder / "inputs").iterdir())) == 1


def test_a_sweep_runs_here_and_leaves_out_what_fails(arrays, fitted, tmp_path):
    with pytest.warns(UserWarning, match="weight=-1 failed"):
        results = mocoexp.sweep(
            *arrays,
            method=["gridding", "cg_sense"],
            over={WEIGHT: [np.float64(0.01), -1, 1.0]},
            folder=tmp_path,
            settings={"analysis": "none", "monitor": {"pictures": False}},
        )
    assert [r.config["method"]["name"] for r in results] == ["gridding", "cg_sense", "cg_sense"]
    assert [r.config["regulariser"]["image"]["weight"] for r in results[1:]] == [0.01, 1.0]
    # Gridding has no weight, so it runs once.
    assert len(json.loads((tmp_path / "sweep.json").read_text())["jobs"]) == 4


def test_a_runs_warning_is_raised_once_and_shown_as_text(arrays):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = mocoexp.reconstruct(*arrays, "gridding", matrix=64, units="grid", progress=False)
    assert result.warnings and [str(item.message) for item in caught] == result.warnings
    assert caught[0].filename == __file__
    result.warnings.append("<script>")
    assert "image/gif" in result._repr_html_() and "<script>" not in result._repr_html_()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"frame": 4}, "Did you mean dataset.frames"),
        ({"settings": {"efort": 1}}, "Did you mean effort"),
        ({"settings": ["effort=1"]}, "must be a dict"),
        ({"settings": {"effort": object()}}, "effort cannot be a object"),
        ({"settings": {"export": ["frames"]}}, "Give folder="),
        ({"settings": {"stage.gridding._target_": lambda: 0}}, "top level"),
        ({"maps": np.ones((5, 32, 28))}, r"the maps maps \(5, 32, 28\) disagree"),
        ({"weights": {"a": 1}}, "weights must be an array"),
    ],
)
def test_bad_input_is_named(arrays, keys, message):
    with pytest.raises(mocoexp.InputError, match=message):
        mocoexp.reconstruct(*arrays, "gridding", **keys)


@pytest.mark.parametrize(
    "value", [None, True, 3, 1e-8, "null", "1", "it's (a), b\\", "é=1", [1, [2.5, "x y"]], {"a": 1}]
)
def test_hydra_reads_a_value_back(value):
    read = parse([f"key={typed('key', value)}"])[0].value()
    assert read == value and type(read) is type(value)


def test_a_killed_process_leaves_no_data_for_long(tmp_path, monkeypatch):
    monkeypatch.setattr(scratch.tempfile, "tempdir", str(tmp_path))
    living, _ = scratch.scratch.__wrapped__()
    (orphan := tmp_path / f"{scratch.PREFIX}old").mkdir()
    (orphan / "locked").touch()
    scratch.scratch.__wrapped__()
    assert living.exists() and not orphan.exists()


def test_the_scores_of_a_known_error():
    truth = np.ones((2, 12, 10))
    images = truth + 0.1 * (-1.0) ** np.arange(10)
    scores = mocoexp.score(torch.tensor(images * 1e-20j), truth[0])
    assert scores["nrmse"] == pytest.approx(0.1 / 1.01**0.5)
    assert scores["psnr_db"] == pytest.approx(20 + 10 * np.log10(1.01))
    with pytest.raises(mocoexp.InputError, match=r"\(2, 10, 12\), and the truth \(2, 12, 10\)"):
        mocoexp.score(images.swapaxes(1, 2), truth)
    with pytest.raises(mocoexp.InputError, match="NaN"):
        mocoexp.score(images * np.nan, truth)
