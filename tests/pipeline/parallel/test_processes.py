import json
import sys
from types import SimpleNamespace

import pytest
import torch

from mocoexp.pipeline.parallel import processes
from mocoexp.pipeline.parallel.processes import Processes


@pytest.mark.parametrize("frames", [15, 51])
def test_two_processes_match_one_on_frames_that_do_not_divide(run_tiny, frames):
    overrides = ["method=moco_mslr", f"dataset.frames={frames}", "dataset.breathing_mm=30"]
    # From seed 0 the fit of 51 frames has not settled, and magnifies any difference in its steps.
    overrides += ["effort=0.3", "seed=1"]
    one, two = run_tiny(*overrides), run_tiny(*overrides, "trainer=ddp", "trainer.accelerator=cpu")
    assert "images" in json.loads((two.folder / "run.json").read_text())["computed"]
    assert two.metrics["psnr_db"] == pytest.approx(one.metrics["psnr_db"], abs=0.3)
    assert (two.folder / "run.log").read_text().count("Finished") == 1
    assert not torch.distributed.is_initialized()


def test_a_leader_that_is_stuck_ends_when_its_follower_has_died(monkeypatch):
    told = []
    leader = Processes({"accelerator": "cpu", "devices": 2}, on_loss=lambda: told.append("lost"))
    monkeypatch.setattr(processes, "GRACE_S", 0)
    monkeypatch.setattr(processes.os, "_exit", sys.exit)
    with pytest.raises(SystemExit):
        leader._watch([SimpleNamespace(poll=lambda: -9)])
    assert told == ["lost"]


def test_slurm_tasks_find_their_places(monkeypatch):
    step = {"STEP_NUM_TASKS": "8", "PROCID": "5", "LOCALID": "1", "JOB_ID": "120042"}
    for name, value in {**step, "STEP_NODELIST": "node[07-08]"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    shared = Processes({"accelerator": "cpu", "devices": 2})
    assert (shared.count, shared.rank, shared.address) == (8, 5, ("node07", 15042))
    assert Processes({"accelerator": "cpu", "devices": 1}).count == 1


@pytest.mark.gpu
@pytest.mark.parametrize("method", ["extreme_mri", "moco_mslr"])
def test_a_gpu_matches_the_cpu(run_tiny, method):
    overrides = [f"method={method}", "effort=0.3", "cache_dir=null", "monitor.pictures=true"]
    on_cpu, on_gpu = run_tiny(*overrides), run_tiny(*overrides, "trainer=gpu")
    assert on_gpu.metrics["psnr_db"] == pytest.approx(on_cpu.metrics["psnr_db"], abs=0.2)
