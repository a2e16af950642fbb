"""CG-SENSE and l1-wavelet, beside SigPy's and, if it is installed, BART's `pics`.

    python benchmarks/baselines.py [--matrix 64 48 56] [--frames 100] [--coils 6]

All get the same k-space, maps, density weights, λ and iteration count. Each time runs from those
arrays to the image, and includes any estimate of the step; BART's includes reading its files.
The phantom holds still, since the blur of motion would hide any difference in the images.
"""

import argparse
import logging
import os
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import sigpy.mri
import torch

from mocoexp.data.phantom.simulate import make_phantom
from mocoexp.models.regularisers.norms import Tikhonov
from mocoexp.models.regularisers.wavelet import WaveletSparsity
from mocoexp.operators.grids import resize_fourier
from mocoexp.prepare.acquisition import Acquisition
from mocoexp.prepare.preparation import prepare
from mocoexp.stages.base import Stage
from mocoexp.stages.least_squares import LeastSquaresStage
from mocoexp.stages.states import StatesStage

CG_STEPS, CG_WEIGHT = 10, 0.03
L1_STEPS, L1_WEIGHT = 20, 0.005


def ours(stage: Stage, folder: Path) -> np.ndarray:
    stage.attach(Acquisition.open(folder), {}, seed=0)
    pl.Trainer(max_epochs=stage.epochs, accelerator="cpu", barebones=True).fit(stage)
    movie = stage.preview()
    assert movie is not None
    return movie.frame(0).numpy()


def write_cfl(path: Path, array: np.ndarray) -> None:
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    array.astype(np.complex64).ravel("F").tofile(path.with_suffix(".cfl"))


def bart(folder: Path, matrix: tuple[int, ...], options: str) -> np.ndarray:
    command = [
        "bart",
        "pics",
        *options.split(),
        "-w1",
        "-t",
        "traj",
        "-p",
        "root",
        "ksp",
        "maps",
        "x",
    ]
    threads = {"OMP_NUM_THREADS": str(torch.get_num_threads())}
    subprocess.run(command, cwd=folder, env=os.environ | threads, check=True, capture_output=True)
    return np.fromfile(folder / "x.cfl", np.complex64).reshape(matrix, order="F")


def psnr_db(image: np.ndarray, truth: np.ndarray, reach: tuple[float, ...] | None) -> float:
    """Of the magnitude inside the body, after one scale factor, over all frames."""
    peak = np.percentile(truth, 99.9)
    body = truth.max(0) > 0.1 * peak
    seen = resize_fourier(torch.from_numpy(image.copy()), image.shape, reach).abs().numpy()[body]
    gain = seen @ truth[:, body].mean(0) / (seen @ seen)
    return float(-10 * np.log10(np.mean((gain * seen - truth[:, body]) ** 2) / peak**2))


def compare(data: Acquisition, truth: np.ndarray) -> None:
    folder, matrix = data.folder, data.matrix
    samples = data.readouts(torch.arange(data.n_readouts))
    kspace, trajectory, weights = (part[0].numpy() for part in samples[:3])
    maps = data.maps.dense(matrix).numpy()
    shape = (data.n_samples, data.n_readouts)
    write_cfl(folder / "ksp", kspace.T.reshape(1, *shape, -1, order="F"))
    write_cfl(folder / "traj", trajectory.T.reshape(3, *shape, order="F"))
    write_cfl(folder / "root", np.sqrt(weights).reshape(1, *shape, order="F"))
    write_cfl(folder / "maps", np.moveaxis(maps, 0, -1))
    shared = {"weights": weights, "coord": trajectory, "show_pbar": False}
    runs: dict[tuple[str, str], Callable[[], np.ndarray]] = {
        ("cg_sense", "mocoexp"): lambda: ours(
            LeastSquaresStage(Tikhonov(CG_WEIGHT), CG_STEPS), folder
        ),
        ("cg_sense", "SigPy"): lambda: sigpy.mri.app.SenseRecon(
            kspace, maps, CG_WEIGHT, max_iter=CG_STEPS, **shared
        ).run(),
        ("cg_sense", "BART"): lambda: bart(folder, matrix, f"-l2 -r{CG_WEIGHT} -i{CG_STEPS}"),
        ("l1_wavelet", "mocoexp"): lambda: ours(
            StatesStage(WaveletSparsity(L1_WEIGHT), "none", epochs=1, steps_per_epoch=L1_STEPS),
            folder,
        ),
        # SigPy's default of 30 power iterations would outlast the reconstruction.
        ("l1_wavelet", "SigPy"): lambda: sigpy.mri.app.L1WaveletRecon(
            kspace, maps, L1_WEIGHT, max_iter=L1_STEPS, max_power_iter=10, **shared
        ).run(),
        ("l1_wavelet", "BART"): lambda: bart(
            folder, matrix, f"-l1 -r{L1_WEIGHT} -i{L1_STEPS} -n -e"
        ),
    }
    # Both libraries compile or load their kernels on first use.
    ours(LeastSquaresStage(Tikhonov(0), 1), folder)
    few = trajectory[:8]
    sigpy.nufft_adjoint(sigpy.nufft(maps, few), few, maps.shape)
    print(
        f"{' x '.join(map(str, matrix))}, {data.n_coils} coils, {len(weights)} samples; mocoexp "
        f"and BART on {torch.get_num_threads()} thread(s), and SigPy on one."
    )
    print(f"{'method':12}{'program':10}{'PSNR, dB':>10}{'wall, s':>10}{'CPU, s':>10}")
    for (method, program), run in runs.items():
        if program == "BART" and not shutil.which("bart"):
            continue
        wall, cpu = time.perf_counter(), sum(os.times()[:4])
        image = run()
        wall, cpu = time.perf_counter() - wall, sum(os.times()[:4]) - cpu
        score = psnr_db(image, truth, data.geometry.reach)
        print(f"{method:12}{program:10}{score:10.2f}{wall:10.1f}{cpu:10.1f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--matrix", type=int, nargs=3, default=[64, 48, 56])
    parser.add_argument("--frames", type=int, default=100)
    parser.add_argument("--coils", type=int, default=6)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    scan = make_phantom(options.matrix, options.frames, coils=options.coils, breathing_mm=0)
    assert scan.truth is not None
    with tempfile.TemporaryDirectory() as folder:
        compare(prepare(scan, folder), scan.truth.images)


if __name__ == "__main__":
    main()
