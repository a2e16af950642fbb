"""Each stage's peak memory away from the CPU, beside what the memory check foretells.

    python -m benchmarks.device_memory [METHOD ...] [--coils 4 --frames 8]

No GPU is needed. The methods take a few steps on the tests' mock device, which counts every tensor
that torch allocates there. To be quick, the scan is a model of the papers' at an eighth of each
side, every size limit in the code shrinks with it, and the bytes are scaled up again. The last
column is the check's figure for the papers' own scan, with its 20 coils and 500 frames.

The count leaves out what the libraries hold: the CUDA context, cuFFT's and cuDNN's work space, and
gaps in torch's pool. Both other columns therefore leave out the check's allowance for them too.
"""

import argparse
import gc
import logging
import math
import re
import sys
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import pytorch_lightning as pl
import torch
from pytorch_lightning.strategies import SingleDeviceStrategy

sys.path.append(str(Path(__file__).parent))

from synthetic import FULL_SERIES, as_if_moving, ball_scan

from mocoexp.models.result import register_models
from mocoexp.models.storage import read_model, write_model
from mocoexp.operators import patches, solvers
from mocoexp.pipeline.config.composing import CONF, Composer, resolve
from mocoexp.pipeline.memory.check import sizes_of
from mocoexp.pipeline.run.plan import PlannedStage, plan_steps
from mocoexp.prepare.acquisition import Acquisition
from mocoexp.prepare.preparation import prepare
from mocoexp.stages.common import proximal
from mocoexp.stages.images import ImagesStage
from tests.mock_device import DEVICE, AnyDevice, mock_device

PAPER = {"matrix": (400, 250, 400), "n_coils": 20, "n_frames": 500, "n_samples": 500 * 180 * 650}
MATRIX, SAMPLES = (48, 32, 48), 24
SHRINK = math.prod(PAPER["matrix"]) / math.prod(MATRIX)
N_STEPS = 2


def shrink_limits() -> None:
    for name, module in list(sys.modules.items()):
        for key, value in vars(module).items() if name.startswith("mocoexp.") else ():
            if re.search("VOXELS|_BYTES|AT_ONCE", key) and isinstance(value, int) and value > 2**16:
                setattr(module, key, int(value / SHRINK))
    patches.PATCH_SIDE[3] //= 4  # patches of an eighth would be mostly halo
    proximal.largest_eigenvalue = partial(solvers.largest_eigenvalue, iterations=2)


def shrunken(node: Any, key: str = "") -> Any:
    """A stage's settings for the model scan, with repetitions cut short."""
    if isinstance(node, dict):
        return {name: shrunken(value, name) for name, value in node.items()}
    if not isinstance(node, int) or not node:
        return node
    if key in ("max_size", "least_size", "control_points", "most_control_points", "coarsen_above"):
        return max(node // 8, 8)
    if key in ("power_iterations", "proxy_iterations", "finest_iterations", "register_every"):
        return 1
    if key in ("steps", "most_warps"):
        return N_STEPS
    return int(node / SHRINK) if key.endswith(("_voxels", "_above")) else node


def trace(step: PlannedStage, data: Acquisition, store: h5py.File) -> int:
    """The peak bytes of a few steps, whose outputs are left in `store`."""
    stage = step.make_stage()
    inputs = {name: read_model(store[f"{by}/{name}"]) for name, by in step.sources.items()}
    stage.attach(data, inputs, 0)
    if isinstance(stage, ImagesStage):
        stage.n_items = min(stage.n_items, N_STEPS) if stage.template is None else stage.n_items
        stage.make_optimiser = partial(stage.make_optimiser, step=1e-4)
    with mock_device() as mode:
        data.to(DEVICE)
        pl.Trainer(
            max_epochs=min(stage.epochs, 2),
            limit_train_batches=N_STEPS if stage.epochs == 1 else 1,
            strategy=SingleDeviceStrategy(DEVICE, AnyDevice()),
            inference_mode=False,
            barebones=True,
        ).fit(stage)
        data.to("cpu")
        for name in step.gives:
            write_model(store.create_group(f"{step.name}/{name}"), stage.outputs()[name])
    return mode.peak_bytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    every = sorted({f.stem for f in (CONF / "method").glob("*.yaml")} - {"external", "bart_pics"})
    parser.add_argument("methods", nargs="*", default=every)
    parser.add_argument("--coils", type=int, default=4)
    parser.add_argument("--frames", type=int, default=8)
    parser.add_argument("--readouts", type=int, default=9, help="a frame; 9 is as in the papers")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    register_models()
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as folder:
        scan = ball_scan(MATRIX, options.coils, options.frames, options.readouts, SAMPLES)
        data = prepare(scan, folder, memory_gb=1 / SHRINK, jsense_options=FULL_SERIES)
        plans = {}
        for method in options.methods:
            steps = plan_steps(resolve(Composer().compose([f"method={method}"])))
            sizes = replace(sizes_of(data, steps), on_cpu=False)
            whole = replace(sizes, resident_gb=1, **PAPER)
            plans[method] = sizes, [(step, step.make_stage().footprint(whole)) for step in steps]
        shrink_limits()
        print(f"{'GB':36}{'traced':>8}{'foretold':>10}{'ratio':>7}{'papers':>8}")
        for method, (sizes, steps) in plans.items():
            with h5py.File.in_memory() as store, as_if_moving():
                for step, at_paper_size in steps:
                    node = shrunken(step.node)
                    if "breathing" in step.gives:  # a ball does not breathe
                        node |= {"source": "time", "bins": sizes.n_states}
                    step = replace(step, node=node)
                    traced = trace(step, data, store) * SHRINK / 1e9
                    foretold = step.make_stage().footprint(sizes) * SHRINK / 1e9
                    print(
                        f"{method:18}{step.name:18}{traced:8.1f}{foretold:10.1f}"
                        f"{foretold / max(traced, 0.05):7.2f}{at_paper_size / 1e9:8.1f}",
                        flush=True,
                    )
                    gc.collect()


if __name__ == "__main__":
    main()
