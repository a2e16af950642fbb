"""A whole step of the images stage, Lightning included, without motion and with it.

    python benchmarks/steps.py [--size 192 --coils 20 --readouts 180]

The peer is SigPy's NUFFTs alone for one step: a forward and an adjoint for each coil. Our kinds of
step take turns, so that a slow spell of the machine does not fall on one of them alone.
"""

import argparse
import logging
import tempfile
import warnings
from collections.abc import Sequence

import numpy as np
import pytorch_lightning as pl
import torch
from measuring import best_of, describe_clock
from sense import sigpy_pair
from synthetic import FULL_SERIES, StepTimer, ball_scan

from mocoexp.models.motion.mslr_fields import start_mslr_fields
from mocoexp.models.movie import Movie
from mocoexp.models.states import StaticImage
from mocoexp.pipeline.config.composing import Composer, resolve
from mocoexp.pipeline.run.plan import plan_steps
from mocoexp.prepare.acquisition import Acquisition
from mocoexp.prepare.preparation import prepare

N_FRAMES = 6
# The overrides of each kind of step, and the instants of a frame that have a field.
KINDS = {
    "Extreme MRI": (["method=extreme_mri"], 0),
    "the same with a linear warp": (["method=extreme_mri", "stage.images.order=1"], 1),
    "the same with a cubic warp": (["method=extreme_mri", "stage.images.order=3"], 1),
    "MoCo-MSLR's images stage, two instants a frame": (["method=moco_mslr"], 2),
}


def time_step(data: Acquisition, overrides: Sequence[str], instants: int) -> float:
    quick = ["effort=0.001", "stage.images.power_iterations=1", "stage.images.optimiser.step=0.01"]
    steps = plan_steps(resolve(Composer().compose([*overrides, *quick])))
    stage, inputs = steps[-1].make_stage(), {}
    if instants:
        generator = torch.Generator().manual_seed(0)
        fields = start_mslr_fields(
            None, data.geometry, instants, generator, max(data.matrix) // 3, shared=True, rigid=True
        )
        fields.pose.data.normal_(generator=generator)
        template = StaticImage(data.at_resolution(0.25).gridded())
        inputs["movie"] = Movie(N_FRAMES, template, fields, steps_per_frame=instants)
    stage.attach(data, inputs, 0)
    timer = StepTimer()
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    pl.Trainer(
        accelerator="cpu", max_epochs=1, callbacks=[timer], enable_model_summary=False, **quiet
    ).fit(stage)
    return timer.seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=192)
    parser.add_argument("--coils", type=int, default=20)
    parser.add_argument("--readouts", type=int, default=180, help="in a frame")
    parser.add_argument("--peer-coils", type=int, help="time SigPy on so many coils, and scale")
    parser.add_argument("--rounds", type=int, default=3, help="the quickest counts")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    matrix, n_samples = (options.size,) * 3, options.size * 650 // 400
    scan = ball_scan(matrix, options.coils, N_FRAMES, options.readouts, n_samples)
    print(f"{options.size}³, {options.coils} coils, {options.readouts} readouts of {n_samples}")
    print(describe_clock())

    forward, adjoint = sigpy_pair(scan.trajectory[: options.readouts].reshape(-1, 3), matrix)
    image, n_timed = np.ones(matrix, np.complex64), options.peer_coils or options.coils
    peer = sum(best_of(1, lambda: adjoint(forward(image))).seconds for _ in range(n_timed))
    peer *= options.coils / n_timed
    print(f"{'SigPy NUFFTs':52} {peer:7.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        data = prepare(scan, folder, jsense_options=FULL_SERIES)
        rounds = [
            [time_step(data, *kind) for kind in KINDS.values()] for _ in range(options.rounds)
        ]
    still, *moving = np.min(rounds, 0)
    first, *others = KINDS
    print(f"{first:52} {still:7.2f} s  {peer / still:5.1f} times as fast")
    for name, seconds in zip(others, moving, strict=True):
        print(f"{name:52} {seconds:7.2f} s  {seconds / still:5.2f} times as long")


if __name__ == "__main__":
    main()
