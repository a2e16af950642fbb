"""The learned methods, run as a user runs them."""

import csv
import json

import numpy as np
import pytest
import torch

from mocoexp.data.phantom.simulate import make_phantom
from mocoexp.errors import InputError
from mocoexp.models.weights_file import read_weights
from mocoexp.stages.learned.training import TrainingStage

MOVING = ["dataset.breathing_mm=30"]
BRIEF = ["network.width=4", "network.unrolls=2", "effort=0.1", "stage.training.steps_per_epoch=3"]
BRIEF_TWICE = [*BRIEF, "stage.aligned_training.steps_per_epoch=3", "registration.iterations=3"]
UNTRAINED = ["stage.training.optimiser.lr=0", "stage.training.strength_rate=0", "effort=0.01"]
POPULATION = [
    "training=phantoms",
    "training.train_seeds=[11,12]",
    "training.validation_seeds=[13]",
    "training.test_seeds=[14]",
    "training.phantom.duration_s=10",
]


def curve(result, name, stage="training"):
    with (result.folder / "curves.csv").open() as file:
        rows = csv.DictReader(file)
        return [float(row["value"]) for row in rows if (row["stage"], row["name"]) == (stage, name)]


def test_each_self_supervised_method_improves_on_the_last(run_tiny):
    scores = [run_tiny(*MOVING, "method=mbdl_spatial", *UNTRAINED).metrics["psnr_db"]]
    for method, effort in (("spatial", 1), ("dynamic", 0.3), ("moco", 0.3)):
        result = run_tiny(*MOVING, f"method=mbdl_{method}", "network.width=8", f"effort={effort}")
        scores.append(result.metrics["psnr_db"])
    assert (np.diff(scores) > [0.7, 0.8, 0.25]).all(), scores
    assert result.displacement(0) is not None


def test_supervised_training_helps_on_bodies_that_it_never_saw(run_tiny):
    options = ["experiment=mbdl_still", *POPULATION, "network.width=8", "dataset.duration_s=1"]
    options += ["network.unrolls=5", "stage.training.epochs=150"]
    untrained, trained = run_tiny(*options, *UNTRAINED), run_tiny(*options, "effort=0.1")
    assert trained.metrics["psnr_db"] > untrained.metrics["psnr_db"] + 2
    scores = json.loads((trained.folder / "network_scores.json").read_text())
    assert scores["validation_loss"] == pytest.approx(min(curve(trained, "loss/validation")), 1e-4)
    assert scores["test"]["phantom 14"]["gain_db"] > 3


def test_the_epoch_that_validated_best_is_kept(run_tiny, monkeypatch):
    seen = []

    def score(stage, source, gridded=False):
        seen.append(stage.network.spatial.kernels[-1].detach().clone())
        return [3.0, 1.0, 2.0][len(seen) - 1]

    monkeypatch.setattr(TrainingStage, "_score", score)
    options = [*BRIEF, *POPULATION, "training.test_seeds=[]", "stage.training.epochs=30"]
    result = run_tiny("method=mbdl_spatial", *options, "cache_dir=null")
    kept = read_weights(result.folder / "weights.safetensors")["network"].spatial.kernels[-1]
    assert [torch.equal(kept, kernel) for kernel in seen] == [False, True, False]


def test_weights_repeat_a_run_and_serve_another_size_and_coil_count(run_tiny):
    trained = run_tiny(*MOVING, "method=mbdl_moco", *BRIEF_TWICE, *POPULATION)
    given = ["method=mbdl_moco", f"weights={trained.folder / 'weights.safetensors'}"]
    given.append("registration.iterations=3")
    repeated = run_tiny(*MOVING, *given)
    np.testing.assert_allclose(repeated[3], trained[3], atol=1e-5)
    assert not curve(repeated, "loss/data")
    other = [*MOVING, "dataset.matrix=[37,29]", "dataset.coils=5", "dataset.seed=1"]
    applied = run_tiny(*other, *given, "stage.navigator.bins=5")
    assert applied.metrics["psnr_db"] > run_tiny(*other, "method=gridding").metrics["psnr_db"]
    with pytest.raises(InputError, match="trained by another method"):
        run_tiny(*given[:2], "method=mbdl_spatial")
    with pytest.raises(InputError, match="trained in 2D"):
        run_tiny(*given, "dataset.matrix=[10,9,8]", "stage.navigator.source=time")


def test_a_reused_training_still_leaves_its_weights(run_tiny):
    first, second = (run_tiny("method=mbdl_spatial", *BRIEF) for _ in range(2))
    assert "training: reused" in (second.folder / "run.log").read_text()
    files = [(run.folder / "weights.safetensors").read_bytes() for run in (first, second)]
    assert files[0] == files[1]
    with pytest.raises(InputError, match="another method"):
        run_tiny("method=mbdl_supervised", f"weights={first.folder / 'weights.safetensors'}")


def test_training_on_files(run_tiny, tmp_path):
    for seed, matrix in enumerate([(24, 20), (21, 26)]):
        scan = make_phantom(matrix, frames=16, coils=2 + seed, seed=seed, breathing_mm=30)
        (tmp_path / f"scan{seed}").mkdir()
        np.save(tmp_path / f"scan{seed}" / "ksp.npy", scan.kspace.read(0, scan.kspace.shape[1]))
        np.save(tmp_path / f"scan{seed}" / "coord.npy", scan.trajectory)
    options = ["method=mbdl_dynamic", *BRIEF, "training=files", f"training.reader.tr_s={scan.tr_s}"]
    options.append(f"training.train_paths=[{tmp_path / 'scan0'}]")
    result = run_tiny(*options, f"training.test_paths=[{tmp_path / 'scan1'}]")
    (score,) = json.loads((result.folder / "network_scores.json").read_text())["test"].values()
    assert score["gain_db"] > 1
    with pytest.raises(InputError, match="listed twice"):
        run_tiny(*options, f"training.test_paths=[{tmp_path / 'scan0'}]")
    with pytest.raises(InputError, match="absent"):
        run_tiny(*options, f"training.test_paths=[{tmp_path / 'absent'}]")


@pytest.mark.parametrize("method", ["supervised", "spatial", "moco"])
def test_training_in_3d_and_in_patches(run_tiny, method):
    scan = ["dataset.matrix=[16,13,14]", "dataset.breathing_mm=45", "dataset.tr_s=0.02"]
    options = [*(BRIEF_TWICE if method == "moco" else BRIEF), "stage.training.patches=[2,1,1]"]
    result = run_tiny(*scan, f"method=mbdl_{method}", *options, "stage.navigator.bins=3")
    assert result.metrics["psnr_db"] > run_tiny(*scan, "method=gridding").metrics["psnr_db"]
    for network in read_weights(result.folder / "weights.safetensors").values():
        assert network.n_axes == 3 and network.spatial.kernels[-1].abs().max() > 0


def test_an_interrupted_training_ends_as_a_whole_one(run_tiny, monkeypatch, tmp_path):
    options = ["method=mbdl_dynamic", *BRIEF, *POPULATION, "stage.training.epochs=40"]
    options += ["monitor.checkpoint_s=0", "cache_dir=null", "training.test_seeds=[]"]

    def stop(stage):
        if stage.current_epoch == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(TrainingStage, "on_train_epoch_start", stop)
        run_tiny(*options, folder=tmp_path / "out")
    resumed, whole = run_tiny(*options, folder=tmp_path / "out"), run_tiny(*options)
    assert "training: resuming after epoch 2" in (resumed.folder / "run.log").read_text()
    assert curve(resumed, "loss/validation") == curve(whole, "loss/validation")
    np.testing.assert_allclose(resumed[0], whole[0], atol=1e-6)


def test_two_processes_share_the_examples(run_tiny):
    options = ["method=mbdl_dynamic", *BRIEF, *POPULATION, "stage.training.steps_per_epoch=4"]
    # Where nothing is learnt, the same examples give the same mean loss, whoever draws them.
    options += [*UNTRAINED, "stage.training.optimiser.lr=1e-7"]
    one, two = run_tiny(*options), run_tiny(*options, "trainer=ddp", "trainer.accelerator=cpu")
    assert "training" in json.loads((two.folder / "run.json").read_text())["computed"]
    for name in ("loss/data", "loss/validation"):
        assert curve(two, name) == pytest.approx(curve(one, name), rel=1e-3)
    network = read_weights(two.folder / "weights.safetensors")["network"]
    assert network.spatial.kernels[-1].abs().max() > 0
