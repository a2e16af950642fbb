"""A motion model in a file outside the package, written with public names alone."""

import json

import numpy as np

import mocoexp

MODEL = '''
import torch
import mocoexp


class Shifts(mocoexp.FittedMotion):
    """One shift of the whole body for each frame."""

    grid = (2, 2)

    def __init__(self, n_frames):
        super().__init__()
        self.shifts = torch.nn.Parameter(torch.zeros(n_frames, 2))

    def settings(self):
        return {"n_frames": len(self.shifts)}

    def temporal_groups(self):
        return {"shifts": [self.shifts]}

    def forward(self, times):
        return self.shifts[times.long(), :, None, None].expand(-1, -1, *self.grid)


def start(earlier, geometry: mocoexp.Geometry, steps_per_frame, generator) -> Shifts:
    return Shifts(geometry.n_frames)
'''
METHOD = """# @package _global_
method: {name: shifts, stages: [fit]}
stage:
  fit:
    _target_: mocoexp.stages.motion.MotionStage
    motion: {_target_: own_shifts.start, _partial_: true}
    optimiser: {_target_: torch.optim.Adam, _partial_: true}
    rates: {template: 0.01, shifts: 0.003}
    regularisers: {}
    epochs: 12
    batches: 2
"""


def test_it_runs_from_a_config_is_cached_by_its_code_and_opens_again(
    run_tiny, tmp_path, monkeypatch
):
    (tmp_path / "conf" / "method").mkdir(parents=True)
    (tmp_path / "conf" / "method" / "shifts.yaml").write_text(METHOD)
    (tmp_path / "own_shifts.py").write_text(MODEL)
    monkeypatch.syspath_prepend(tmp_path)

    def run(*overrides):
        lines = ["method=shifts", "dataset.breathing_mm=0", "dataset.bulk_moves=1", *overrides]
        result = run_tiny(*lines, config_dir=tmp_path / "conf")
        return result, "fit" in json.loads((result.folder / "run.json").read_text())["computed"]

    (result, _), (still, _) = run(), run("stage.fit.rates.shifts=0")
    assert result.metrics["psnr_db"] > still.metrics["psnr_db"] + 0.5
    loaded = mocoexp.load(result.folder)
    assert type(loaded.movie.motion).__name__ == "Shifts"
    np.testing.assert_array_equal(loaded.displacement(3), result.displacement(3))
    assert not run()[1]
    (tmp_path / "own_shifts.py").write_text(MODEL + "\nEDITED = True\n")
    assert run()[1]
