"""A scan of the papers' size through the real pipeline, with a few steps of every stage.

    python benchmarks/paper_size.py [--scale 1] [--methods extreme_mri moco_mslr moco_joint]

At full scale it needs 16 GB of memory and 40 GB in the temporary folder. It prints each stage's
measured and estimated peak memory, its step, and the time projected for its default epochs.

Only repetition is cut short: the first factors come from three frames, a gridded image on the full
matrix from one chunk of the readouts, a template's solver takes three steps, and one frame of the
result is drawn in place of scoring. The projection counts all but that scoring in full.
"""

import argparse
import gc
import logging
import tempfile
from contextlib import closing, suppress
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pytorch_lightning as pl
import torch
from measuring import clock, describe_clock
from synthetic import StepTimer, as_if_moving, one_short_epoch_a_level, write_dataset

import mocoexp
from mocoexp.pipeline.config.composing import Composer, resolve
from mocoexp.pipeline.memory import check as memory
from mocoexp.pipeline.run import job, work
from mocoexp.pipeline.run.plan import PlannedStage, plan_steps
from mocoexp.pipeline.run.process.usage import Usage
from mocoexp.prepare.acquisition import Acquisition, gridding_bytes
from mocoexp.stages.images import ImagesStage
from mocoexp.stages.joint.levels import PyramidStage
from mocoexp.stages.joint.solver import Surrogate

N_STEPS = 3
USUAL_EPOCHS = 8


class Drawn(Exception):
    """Ends a run before its scoring."""


class Watch(StepTimer):
    """Cuts a stage short, and keeps what a projection needs."""

    skipped_s = 0.0  # what the present stage was spared

    def on_fit_start(self, trainer: pl.Trainer, stage: mocoexp.Stage) -> None:
        self.n_batches, self.n_passes = len(stage.train_dataloader()), 0
        self.n_epochs, self.ending_s = stage.epochs, 0.0
        if stage.is_skipped:
            return
        if isinstance(stage, ImagesStage) and stage.n_items > 1:
            if stage.coarse is None and stage.template is None:
                self.n_passes, stage.power_iterations = stage.power_iterations, 1
                stage.n_items = N_STEPS
            # So that so few frames cannot diverge.
            make = stage.make_optimiser
            stage.make_optimiser = lambda images: make(images, step=1e-4)
        trainer.limit_train_batches = N_STEPS
        if isinstance(stage, PyramidStage):
            # Its epochs are not known in advance. So many are usual on its last level.
            self.n_epochs = USUAL_EPOCHS
        else:
            trainer.fit_loop.max_epochs = -(-N_STEPS // self.n_batches)
        # Some stages do much of their work once an epoch.
        end_epoch = stage.end_epoch

        def timed_end(means: dict[str, float]) -> None:
            start = clock() + self.skipped_s
            end_epoch(means)
            self.ending_s = clock() - start + self.skipped_s

        stage.end_epoch = timed_end

    def on_train_epoch_start(self, trainer: pl.Trainer, stage: mocoexp.Stage) -> None:
        if isinstance(stage, PyramidStage):
            self.ends.clear()

    def teardown(self, *_: object, **__: object) -> None:
        # Lightning lends a callback the stage's methods, which would keep the stage in memory.
        del self.log, self.log_dict


def run_method(method: str, overrides: list[str], folder: Path) -> None:
    watch, projected_s, solve = Watch(), [], Surrogate.solve
    steps = plan_steps(resolve(Composer(folder).compose([f"method={method}", *overrides])))
    fit, prepare, gridded = work.Work._fit, work.Work._prepare, Acquisition.gridded

    def report(name: str, usage: Usage, rest: str) -> None:
        print(f"{method:12} {name:16} {usage.peak_memory_gb:5.1f} GB {rest}", flush=True)

    def watched_prepare(self: work.Work, target: Path) -> float:
        with closing(Usage()) as usage:
            start, seconds = clock(), prepare(self, target)
            report("prepare", usage, f"{clock() - start:.0f} s, the simulation included")
        return seconds

    def watched_fit(self: work.Work, step: PlannedStage, data: Acquisition, *rest: object) -> float:
        with closing(Usage()) as usage:
            start, watch.skipped_s = clock(), 0.0
            seconds = fit(self, step, data, *rest)
            fixed_s = clock() - start - N_STEPS * watch.seconds + watch.skipped_s
            n_steps = watch.n_batches * (watch.n_epochs + watch.n_passes)
            fixed_s += (watch.n_epochs - 1) * watch.ending_s
            projected_s.append(fixed_s + n_steps * watch.seconds)
            estimate = memory.estimate_gb(step, memory.sizes_of(data, steps))
            timing = f"{n_steps:6} steps of {watch.seconds:5.2f} s: {projected_s[-1] / 3600:5.2f} h"
            report(step.name, usage, f"(estimated {estimate:4.1f}) {timing}")
        return seconds

    def one_chunk(self: Acquisition, weights: torch.Tensor | None = None) -> torch.Tensor:
        limit = gridding_bytes(self.n_coils, self.matrix)
        n_chunks = 1 + 8 * self.n_coils * self.n_readouts * self.n_samples // limit
        if self.matrix != self.geometry.matrix or weights is not None:
            return gridded(self, weights)
        start = clock()
        image = gridded(self, n_chunks * (torch.arange(self.n_readouts) % n_chunks == 0))
        watch.skipped_s += (n_chunks - 1) * (clock() - start)
        return image

    def few_steps(self: Surrogate, *arguments: Any) -> torch.Tensor:
        *problem, n_steps = arguments
        start, change = clock(), solve(self, *problem, N_STEPS)
        watch.skipped_s += (n_steps / N_STEPS - 1) * (clock() - start)
        return change

    def draw(result: mocoexp.Result, *_: object) -> None:
        with closing(Usage()) as usage:
            start = clock()
            result.drawn = None
            result[0], result.displacement(0)
            report("a result frame", usage, f"{clock() - start:.1f} s")
        raise Drawn

    with (
        patch.multiple(work.Work, _fit=watched_fit, _prepare=watched_prepare),
        patch.object(job, "score", draw),
        as_if_moving(),
        one_short_epoch_a_level(),
        patch.object(Surrogate, "solve", few_steps),
        patch.object(ImagesStage, "_is_stable", lambda *_: True),
        patch.object(Acquisition, "gridded", one_chunk),
        patch.object(PlannedStage, "make_callbacks", lambda step: [watch]),
        patch("mocoexp.pipeline.run.plan._check_callbacks"),
        closing(Usage()) as usage,
        suppress(Drawn),
        tempfile.TemporaryDirectory(dir=folder) as output,
    ):
        mocoexp.run([f"method={method}", *overrides], output, folder)
    report("in all", usage, f"{sum(projected_s) / 3600:.1f} h, without stages that it reused")
    gc.collect()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="of the matrix's sides")
    parser.add_argument("--matrix", type=int, nargs=3, default=[400, 250, 400])
    parser.add_argument("--readouts", type=int, default=180, help="in a frame")
    parser.add_argument("--samples", type=int, default=650)
    parser.add_argument("--coils", type=int, default=20)
    parser.add_argument("--frames", type=int, default=500)
    parser.add_argument("--methods", nargs="+", default=["extreme_mri", "moco_mslr", "moco_joint"])
    parser.add_argument("--cache", type=Path, help="keep the prepared scan here, for another call")
    options = parser.parse_args()
    logging.disable(logging.INFO)
    scan = {
        "matrix": [round(n * options.scale) for n in options.matrix],
        "coils": options.coils,
        "frames": options.frames,
        "readouts_per_frame": round(options.readouts * options.scale**2),
        "samples": round(options.samples * options.scale),
    }
    print(scan, describe_clock())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        overrides = [
            write_dataset(folder, **scan),
            f"cache_dir={options.cache or folder / 'cache'}",
        ]
        overrides.append("+prepare.jsense_options.tolerance=0")
        for method in options.methods:
            run_method(method, overrides, folder)


if __name__ == "__main__":
    main()
