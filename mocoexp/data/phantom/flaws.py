"""What a real scanner adds to the ideal signal. The scan tells the reconstruction none of it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from mocoexp.constraints import Length, NonNegative, Range, Share, check_arguments, checked
from mocoexp.data.gradient_delays import delayed, readout_directions
from mocoexp.errors import InputError

SETTLING_S = 0.6
# The arms' distance from the centre and their radius, in fields of view.
ARM_OFFSET, ARM_RADIUS = 0.6, 0.025
N_ARM_POINTS = 17
Delay = Annotated[float, Range(-8, 8)]


@checked("dataset.flaws")
@dataclass(frozen=True)
class Flaws:
    """The sizes of the flaws; conf/dataset/phantom.yaml gives their units."""

    delay: Delay | Annotated[Sequence[Delay], Length(2, 3)] = 0.0
    eddy_rad: Annotated[float, Range(-10, 10)] = 0.0
    drift_rad: Annotated[float, Range(-100, 100)] = 0.0
    transient: Annotated[float, Range(above=-1)] = 0.0
    spikes: Share = 0.0
    arms: NonNegative = 0.0
    noise_correlation: Annotated[float, Range(0, below=1)] = 0.0
    phase_cycles: Annotated[float, Range(-1000, 1000)] = 0.0

    @classmethod
    def checked(cls, sizes: Mapping[str, Any] | None, n_axes: int) -> Flaws:
        check_arguments(cls, sizes or {}, "dataset.flaws")
        if np.size((flaws := cls(**(sizes or {}))).delay) not in (1, n_axes):
            raise InputError(f"dataset.flaws.delay must be one number, or {n_axes} of them.")
        return flaws

    def played(self, trajectory: np.ndarray) -> np.ndarray:
        """Where the samples really lie."""
        return delayed(trajectory, np.broadcast_to(self.delay, trajectory.shape[-1]))

    def object_phase(self, points: Tensor) -> Tensor:
        """(N,) unit factors at (D, N) points: a poor shim, with linear and quadratic terms."""
        cycles = self.phase_cycles * (points[0] + 1.5 * points[-1] ** 2 - points[0] ** 2)
        return torch.exp(2j * math.pi * cycles)

    def arm_signal(self, maps: np.ndarray, played: np.ndarray, n_voxels: int) -> np.ndarray:
        """(coils, readouts, samples), from the maps (coils, P) at `arm_points`."""
        n_axes = played.shape[-1]
        volume = (2 * np.pi) ** (n_axes / 2) * ARM_RADIUS**n_axes
        signal = np.zeros((len(maps), *played.shape[:2]), np.complex64)
        for seen, point in zip(maps.T, arm_points(n_axes).T.numpy(), strict=True):
            signal += seen[:, None, None] * np.exp(-2j * np.pi * played @ point)
        blur = np.exp(-2 * (np.pi * ARM_RADIUS) ** 2 * np.square(played).sum(-1))
        # Blobs one radius apart add up to the root of 2 pi times one.
        return signal * (self.arms * volume * math.sqrt(n_voxels / (2 * np.pi)) * blur)

    def received(
        self, kspace: np.ndarray, trajectory: np.ndarray, tr_s: float, random: np.random.Generator
    ) -> np.ndarray:
        """K-space (coils, readouts, samples) with the flaws of single readouts."""
        n_coils, n_readouts, n_samples = kspace.shape
        progress, directions = np.linspace(0, 1, n_readouts), readout_directions(trajectory)
        slant = np.array([0.5, -0.7, 0.6][-directions.shape[1] :])
        phase = self.eddy_rad * directions @ (slant / np.linalg.norm(slant))
        phase += self.drift_rad * (1 - np.exp(-2 * progress)) / (1 - math.exp(-2))
        gain = 1 + self.transient * np.exp(-np.arange(n_readouts) * tr_s / SETTLING_S)
        kspace = kspace * (gain * np.exp(1j * phase)).astype(np.complex64)[:, None]
        peak = np.abs(kspace).max()
        for readout in random.choice(n_readouts, math.ceil(self.spikes * n_readouts), False):
            spark = random.uniform(0.1, 1) * peak * np.exp(2j * np.pi * random.random(n_coils))
            kspace[:, readout, random.integers(n_samples)] += spark
        return kspace

    def coloured(self, noise: np.ndarray) -> np.ndarray:
        """White noise (coils, ...) made unequal, and correlated between neighbouring coils."""
        if not self.noise_correlation:
            return noise
        apart = np.subtract.outer(*[np.arange(len(noise))] * 2)
        root = np.linalg.cholesky(self.noise_correlation ** np.abs(apart) * np.exp(1j * apart))
        gains = 1 + self.noise_correlation * np.cos(2.4 * np.arange(len(noise)))
        mixture = root * (gains / np.sqrt(np.mean(gains**2)))[:, None]
        return np.tensordot(mixture.astype(np.complex64), noise, 1)


def arm_points(n_axes: int) -> Tensor:
    """(D, P) in fields of view: two rods beside the body, outside the field of view."""
    points = torch.zeros(n_axes, 2, N_ARM_POINTS)
    points[0] = ARM_RADIUS * (torch.arange(N_ARM_POINTS) - N_ARM_POINTS // 2)
    points[-1] = torch.tensor([[-ARM_OFFSET], [ARM_OFFSET]])
    return points.flatten(1)
