"""A simulated scan of any moving object, made with none of the reconstruction's operators."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mocoexp.data.framing import frame_edges
from mocoexp.data.phantom.flaws import Flaws, arm_points
from mocoexp.data.phantom.scanner import coil_maps, make_trajectory, sampled_k_max
from mocoexp.operators.grids import positions, resize_fourier
from mocoexp.operators.sense.reference import ReferenceNufft

DEFAULT_FRAME_S = 0.5
# K-space comes from a finer grid than any method's output.
SIMULATION_FINENESS = 1.5

# (D, N) points in fields of view from the centre, and a time in s, to the (N,) real signal there.
ImageAt = Callable[[Tensor, float], Tensor]


class Acquired(NamedTuple):
    """kspace: (coils, readouts, samples), with flaws and noise.

    trajectory: (readouts, samples, D) as it was meant to be played, in cycles per field of view.
    images: (frames, *matrix), each frame's mean magnitude within the sampled region of k-space.
    """

    kspace: np.ndarray
    trajectory: np.ndarray
    images: np.ndarray


@dataclass(frozen=True)
class Scanner:
    """readout: one of `scanner.READOUTS`. tr_s: from one readout to the next.

    noise: its standard deviation in a fully sampled Cartesian image.
    """

    matrix: tuple[int, ...]
    readout: str
    n_coils: int
    noise: float
    flaws: Flaws
    tr_s: float

    @property
    def fine_matrix(self) -> tuple[int, ...]:
        """The grid whose points an object is asked for, in C order."""
        return tuple(2 * math.ceil(n * SIMULATION_FINENESS / 2) for n in self.matrix)

    def acquire(
        self,
        image_at: ImageAt,
        n_readouts: int,
        n_frames: int,
        step_s: float,
        streams: Sequence[np.random.Generator],
    ) -> Acquired:
        """Scan an object that holds still for `step_s` at a time.

        streams: three generators, for the coils, the flaws and the noise.
        """
        for_coils, for_flaws, for_noise = streams
        trajectory = make_trajectory(self.matrix, n_readouts, self.readout)
        per_step = max(1, round(step_s / self.tr_s))
        kspace, images = self._encode(image_at, trajectory, n_frames, per_step, for_coils)
        kspace = self.flaws.received(kspace, trajectory, self.tr_s, for_flaws)
        noise = for_noise.standard_normal((*kspace.shape, 2), np.float32).view(np.complex64)[..., 0]
        kspace += self.noise / math.sqrt(2) * self.flaws.coloured(noise)
        return Acquired(kspace, trajectory, images)

    def _encode(
        self,
        image_at: ImageAt,
        trajectory: np.ndarray,
        n_frames: int,
        readouts_per_step: int,
        random: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Noiseless k-space, and the frames' mean images."""
        matrix, fine, flaws, n_coils = self.matrix, self.fine_matrix, self.flaws, self.n_coils
        points, k_max = positions(fine).flatten(1), sampled_k_max(matrix, self.readout)
        arms, trajectory = arm_points(len(matrix)), flaws.played(trajectory)
        maps = coil_maps(torch.cat([points, arms], 1), n_coils, random)
        maps, at_arms = maps.split([points.shape[1], arms.shape[1]], 1)
        # The scale of a unitary Fourier transform on `matrix`.
        maps = maps * flaws.object_phase(points) * (math.sqrt(math.prod(matrix)) / math.prod(fine))
        nufft = ReferenceNufft(fine, n_coils)

        n_readouts, n_samples, n_axes = trajectory.shape
        edges = frame_edges(n_readouts, n_frames)
        kspace = np.empty((n_coils, n_readouts, n_samples), np.complex64)
        images = np.empty((n_frames, *matrix), np.float32)
        mean = torch.zeros(fine)

        def sample(start: int, stop: int, coil_images: Tensor) -> None:
            nufft.locate(trajectory[start:stop].reshape(-1, n_axes))
            samples = nufft.forward(coil_images.reshape(n_coils, *fine).numpy())
            kspace[:, start:stop] = samples.reshape(n_coils, -1, n_samples)

        # Sampling one instant takes about as long as drawing the next, so they go side by side.
        with ThreadPoolExecutor(1) as sampler:
            sampling = sampler.submit(lambda: None)
            for start in range(0, n_readouts, readouts_per_step):
                stop = min(start + readouts_per_step, n_readouts)
                image = image_at(points, (start + stop) / 2 * self.tr_s)
                sampling.result()
                sampling = sampler.submit(sample, start, stop, maps * image)
                for frame in np.flatnonzero((edges[:-1] < stop) & (edges[1:] > start)):
                    frame_start, frame_stop = edges[frame : frame + 2].tolist()
                    overlap = min(stop, frame_stop) - max(start, frame_start)
                    mean.add_(image.reshape(fine), alpha=overlap / (frame_stop - frame_start))
                    if stop >= frame_stop:
                        images[frame] = resize_fourier(mean, matrix, k_max).abs().numpy()
                        mean.zero_()
            sampling.result()
        if flaws.arms:
            kspace += flaws.arm_signal(at_arms.numpy(), trajectory, math.prod(matrix))
        return kspace, images


def default_tr_s(matrix: Sequence[int], readout: str) -> float:
    """Keeps a half-second frame about 200 (3D) or 12 (2D) times undersampled at any matrix."""
    n_diameters = max(matrix) ** 2 / 144 if len(matrix) == 3 else max(matrix) / 8
    if len(matrix) == 3 and readout not in ("centre_out", "diameter"):
        # As in the clinic, a frame holds little more than one stack.
        return DEFAULT_FRAME_S / math.ceil(1.5 * matrix[0])
    return DEFAULT_FRAME_S / (max(5, round(n_diameters)) * (2 if readout == "centre_out" else 1))
