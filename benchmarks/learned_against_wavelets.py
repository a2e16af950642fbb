"""A trained mbdl_supervised beside tuned l1_wavelet, on still phantoms that it never saw.

    mocoexp experiment=mbdl_still hydra.run.dir=outputs/still
    python benchmarks/learned_against_wavelets.py outputs/still/weights.safetensors

For each number of iterations, λ and the cap on the density weights are tuned against the truth of
one more body. Times run from prepared k-space to the image, and leave the Trainer out for both.
"""

import argparse
import itertools
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from measuring import best_of, describe_clock
from torch import Tensor

from mocoexp.analysis.accuracy import TruthComparison
from mocoexp.data.phantom.simulate import make_phantom
from mocoexp.models.regularisers.wavelet import WaveletSparsity
from mocoexp.models.unrolled import UnrolledNetwork
from mocoexp.models.weights_file import read_weights
from mocoexp.operators.grids import resize_fourier
from mocoexp.prepare.acquisition import Acquisition
from mocoexp.prepare.preparation import prepare
from mocoexp.stages.common.data_term import NormalEquations
from mocoexp.stages.states import StatesStage

Case = tuple[Acquisition, np.ndarray]
Method = Callable[[Acquisition], Tensor]
WEIGHTS, CAPS = (0.001, 0.002, 0.004, 0.008, 0.016), (0.3, 1.0, None)


def wavelets(iterations: int, weight: float, cap: float | None, data: Acquisition) -> Tensor:
    options = {"steps_per_epoch": iterations, "cycle_spinning": True, "weight_cap": cap}
    stage = StatesStage(WaveletSparsity(weight), "none", **options)
    stage.attach(data, {}, 0)
    stage.on_train_start()
    for index in range(iterations):
        stage.training_step(torch.tensor([index]), index)
    return stage.images[0]


@torch.no_grad()
def learned(network: UnrolledNetwork, data: Acquisition) -> Tensor:
    problem = NormalEquations(data, data.stream(), 1.0, network.weight_cap)
    return network(problem.normal, problem.right_side)[0]


def psnr_db(image: Tensor, case: Case) -> float:
    data, truth = case
    accuracy = TruthComparison(truth)
    accuracy.add(0, resize_fourier(image, data.matrix, data.geometry.reach).abs().numpy())
    return accuracy.psnr_db()


def report(name: str, method: Method, cases: list[Case]) -> None:
    runs = [best_of(2, partial(method, data)) for data, _ in cases]
    scores = [psnr_db(run.result, case) for run, case in zip(runs, cases, strict=True)]
    milliseconds = 1e3 * np.mean([run.seconds for run in runs])
    each = " ".join(f"{score:.1f}" for score in scores)
    print(f"{name:48}{np.mean(scores):6.2f} dB {milliseconds:7.1f} ms   ({each})", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("weights", type=Path)
    parser.add_argument("--matrix", type=int, nargs="+", default=[96, 80])
    parser.add_argument("--duration-s", type=float, default=2.0)
    parser.add_argument("--weighting", default="ute")
    parser.add_argument("--bodies", type=int, default=4)
    parser.add_argument("--iterations", type=int, nargs="+", default=[15, 100])
    options = parser.parse_args()
    network = read_weights(options.weights)["network"]
    with tempfile.TemporaryDirectory() as folder:
        cases = []
        for seed in range(options.bodies + 1):
            scan = make_phantom(
                options.matrix,
                frames=1,
                seed=seed,
                duration_s=options.duration_s,
                readout="diameter" if len(options.matrix) == 2 else "centre_out",
                breathing_mm=0,
                weighting=options.weighting,
            )
            cases.append((prepare(scan, Path(folder, str(seed))), scan.truth.images))
        *cases, tuning = cases
        print(f"{tuning[0].n_readouts} readouts, {options.weighting}; {describe_clock()}")
        report("gridding", Acquisition.gridded, cases)
        for iterations in options.iterations:
            weight, cap = max(
                itertools.product(WEIGHTS, CAPS),
                key=lambda pair: psnr_db(wavelets(iterations, *pair, tuning[0]), tuning),
            )
            name = f"l1_wavelet, {iterations} iterations, λ {weight}, cap {cap}"
            report(name, partial(wavelets, iterations, weight, cap), cases)
        report("mbdl_supervised", partial(learned, network), cases)


if __name__ == "__main__":
    main()
