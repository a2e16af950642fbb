"""One large scan from its file to the report, as a user runs it, and its accuracy.

    python benchmarks/large_scan.py FOLDER [--scale 1] [--frames 300] [overrides of mocoexp ...]

The body is made of ellipsoids, whose k-space is known exactly. So each readout sees the body at
its own instant, and the scan takes a minute to simulate. Running it again resumes.
"""

import argparse
import json
import math
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import torch
from measuring import spokes
from scipy import ndimage
from torch import Tensor

import mocoexp

MATRIX, FIELD_MM, N_COILS, FRAME_S = (256, 160, 256), (384.0, 240.0, 384.0), 8, 0.5
READOUTS_PER_FRAME, SAMPLES_PER_CYCLE = 120, 1.25
NOISE = 0.03  # in a fully sampled Cartesian image, where the body is 0.6
N_NODULES, N_SCORED_FRAMES, N_TRUE_INSTANTS = 24, 4, 3


class Chest:
    """Ellipsoids in mm, head to foot first. A breath stretches all that lies within the wall."""

    def __init__(self, duration_s: float) -> None:
        random = np.random.default_rng(0)
        parts = [([0, 0, 0], [175, 100, 160], 0.6)]
        for side in (-1, 1):
            lung = [-35, 0, 68 * side], [85, 62, 50]
            parts += [(*lung, -0.5), ([92, 0, 45 * side], [34, 42, 40], 0.3)]
            for _ in range(N_NODULES // 2):
                place = np.add(lung[0], np.multiply(lung[1], random.uniform(-0.48, 0.48, 3)))
                parts.append((place, random.uniform(2.5, 6, 3), 0.6))
        self.centres, self.radii, self.levels = (
            torch.tensor(np.array(x), dtype=torch.float32) for x in zip(*parts, strict=True)
        )
        self.onsets = np.cumsum(random.uniform(3, 5.5, int(duration_s) + 4)) - 6
        self.depths = random.uniform(0.6, 1.4, len(self.onsets))
        self.move_s = 0.6 * duration_s

    def at(self, times_s: np.ndarray) -> tuple[Tensor, Tensor]:
        """Centres and radii, (times, parts, 3)."""
        breaths = []
        for lag_s in (0, 0.3):
            cycle = np.interp(times_s - lag_s, self.onsets, np.arange(len(self.onsets)))
            breaths.append(self.depths[cycle.astype(int)] * np.sin(np.pi * cycle) ** 4)
        stretch = torch.tensor(np.stack([0.07 * breaths[0], 0.03 * breaths[1], 0 * cycle], 1))
        is_carried = torch.ones(len(self.levels), 3)
        is_carried[0, 0] = 0
        stretch = stretch.float()[:, None] * is_carried
        fixed = torch.tensor([-120.0, 100.0, 0.0])
        move = torch.tensor(times_s > self.move_s)[:, None, None] * torch.tensor([3.0, -2.0, 5.0])
        return self.centres + stretch * (self.centres - fixed) + move, self.radii * (1 + stretch)

    def spectrum(self, cycles: Tensor, times_s: np.ndarray) -> Tensor:
        """(times, N): the mean over the field of view, at (times, N, 3) cycles across it."""
        centres, radii = (x / torch.tensor(FIELD_MM) for x in self.at(times_s))
        angle = (cycles.square() @ radii.square().mT).sqrt_().mul_(2 * math.pi).clamp_(min=0.1)
        sizes = (4 * math.pi * self.levels * radii.prod(-1))[:, None]
        balls = (angle.sin() - angle * angle.cos()).div_(angle**3).mul_(sizes)
        phase = (cycles @ centres.mT).mul_(-2 * math.pi)
        return torch.complex((balls * phase.cos()).sum(-1), (balls * phase.sin()).sum(-1))


def coils() -> tuple[Tensor, Tensor]:
    """Each coil is a mixture (coils, waves) of slow waves (waves, 3), in cycles."""
    waves = 0.6 * torch.cat([torch.zeros(1, 3), torch.eye(3), -torch.eye(3)])
    corners = 0.4 * torch.cartesian_prod(*[torch.tensor([-1.0, 1.0])] * 3)
    mixture = torch.exp(-2j * math.pi * (corners @ waves.T)) * torch.tensor([1.0] + [0.3] * 6)
    return mixture / math.sqrt(N_COILS), waves


def simulate(chest: Chest, matrix: list[int], n_frames: int, per_frame: int, folder: Path) -> None:
    trajectory = spokes(matrix, n_frames * per_frame, round(SAMPLES_PER_CYCLE * max(matrix) / 2))
    kspace = np.empty((N_COILS, *trajectory.shape[:2]), np.complex64)
    (mixture, waves), generator = coils(), torch.Generator().manual_seed(0)
    for rows in np.arange(len(trajectory)).reshape(n_frames, per_frame):
        cycles, times_s = torch.from_numpy(trajectory[rows]), (rows + 0.5) * FRAME_S / per_frame
        shifted = torch.stack([chest.spectrum(cycles - wave, times_s) for wave in waves])
        seen = torch.tensordot(mixture, shifted, 1) * math.sqrt(math.prod(matrix))
        noise = torch.randn(seen.shape, dtype=seen.dtype, generator=generator)
        kspace[:, rows] = (seen + NOISE * noise).numpy()
    folder.mkdir(parents=True)
    np.save(folder / "coord.npy", trajectory)
    np.save(folder / "ksp.npy", kspace)


def true_frame(chest: Chest, matrix: list[int], frame: int) -> np.ndarray:
    """Its mean magnitude within the sampled ball, under the coils' root sum of squares."""
    cycles = torch.cartesian_prod(*[torch.fft.fftfreq(n, 1 / n) for n in matrix])
    sampled = ((2 * cycles / torch.tensor(matrix)).norm(dim=1) <= 1).nonzero()[:, 0]
    times_s = (frame + (np.arange(N_TRUE_INSTANTS) + 0.5) / N_TRUE_INSTANTS) * FRAME_S
    spectrum, power = torch.zeros(len(cycles), dtype=torch.complex64), torch.zeros(len(cycles))
    for part in sampled.split(2**12):
        spectrum[part] = chest.spectrum(cycles[part][None], times_s).mean(0)
    mixture, waves = coils()
    for some, places in zip(power.split(2**16), cycles.split(2**16), strict=True):
        maps = mixture @ torch.exp(2j * math.pi * (waves @ (places / torch.tensor(matrix)).T))
        some += maps.abs().square().sum(0)
    image = torch.fft.ifftn(spectrum.view(matrix), norm="forward").abs()
    return torch.fft.fftshift(image * power.view(matrix).sqrt()).numpy()


def score(chest: Chest, result: mocoexp.Result) -> str:
    matrix, frames = list(result.geometry.matrix), np.arange(len(result))
    centres = chest.at((frames + 0.5) * FRAME_S)[0].numpy()
    by_depth = np.argsort(centres[:, 2, 0])
    scored = by_depth[np.linspace(0, len(frames) - 1, N_SCORED_FRAMES + 2)[1:-1].astype(int)]
    true = np.stack([true_frame(chest, matrix, frame) for frame in scored])
    peak = np.percentile(true, 99.9)
    body = ndimage.binary_fill_holes(true.max(0) > 0.1 * peak)
    seen, true = np.stack([np.abs(result[frame])[body] for frame in scored]), true[:, body]
    error = seen * ((seen * true).mean(dtype=float) / (seen**2).mean(dtype=float)) - true
    text = f"PSNR {-10 * np.log10((error**2).mean() / peak**2):.1f} dB in {len(scored)} frames"
    if result.movie.motion is None:
        return text
    voxel_mm = FIELD_MM[0] / matrix[0]
    tracks = centres[::5, 1:].transpose(0, 2, 1) / voxel_mm + np.array(matrix)[:, None] // 2
    mapped = tracks.copy()
    for frame, points, moved in zip(frames[::5], tracks, mapped, strict=True):
        moved += [ndimage.map_coordinates(u, points, order=1) for u in result.displacement(frame)]
    left, motion = (
        np.linalg.norm(x - x.mean(0), axis=1).mean() * voxel_mm for x in (mapped, tracks)
    )
    return f"{text}; motion error {left:.2f} mm, of {motion:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--scale", type=float, default=1, help="of the matrix's sides")
    parser.add_argument("--frames", type=int, default=300)
    options, overrides = parser.parse_known_args()
    matrix = [round(n * options.scale) for n in MATRIX]
    per_frame, chest = round(READOUTS_PER_FRAME * options.scale), Chest(options.frames * FRAME_S)
    scan, run = options.folder / "scan", options.folder / "run"
    if not (scan / "ksp.npy").exists():
        simulate(chest, matrix, options.frames, per_frame, scan)
    keys = {"path": scan, "matrix": matrix, "frames": options.frames, "tr_s": FRAME_S / per_frame}
    keys["voxel_mm"] = FIELD_MM[0] / matrix[0]
    fit = ["method=moco_joint", "dataset=file", *(f"dataset.{k}={x}" for k, x in keys.items())]
    fit += ["export=[movie]", "cache_dir=null", f"hydra.run.dir={run}", *overrides]
    start = time.perf_counter()
    for arguments in (fit, ["report", str(run), "--out", str(options.folder / "report.html")]):
        subprocess.run([sys.executable, "-m", "mocoexp", *arguments], check=True)
    minutes, result = (time.perf_counter() - start) / 60, mocoexp.load(run)
    expected_s = json.loads((run / "run.json").read_text()).get("expected_fit_seconds", math.nan)
    print(
        f"{minutes:.1f} min in all, with a peak of {result.metrics['peak_memory_gb']:.1f} GB. "
        f"The fit took {result.metrics['fit_seconds'] / 60:.1f} min, and was last expected to take "
        f"{expected_s / 60:.1f}. {score(chest, result)}."
    )


if __name__ == "__main__":
    main()
