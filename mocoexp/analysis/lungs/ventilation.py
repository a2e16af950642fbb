"""Two maps of how much each part of the lungs grows: from the fields, and from its dimming.

Both compare the emptiest frames with the fullest. Where signal is conserved they are equal.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from mocoexp.analysis.gathering.series import MovieFrames
from mocoexp.operators.grids import resize_fourier, resize_linear
from mocoexp.operators.warping.fields import jacobian_determinant
from mocoexp.operators.warping.warp import warp, warp_adjoint
from mocoexp.prepare.acquisition import Acquisition

# Widths (standard deviations) of the smoothings that are tried, in voxels.
SMOOTHINGS = (1.0, 1.4, 2.0, 2.8, 4.0, 5.6)
# The noise that a map may keep, as a fraction of its mean.
MAX_NOISE = 0.15
# After a Gaussian smoothing, a ball this many widths across keeps three quarters of its contrast.
BALL_WIDTHS = {2: 3.3, 3: 4.1}
PHASE_SMOOTHING = 2.0


@dataclass(frozen=True)
class Inflation:
    """The mean of some frames, with all tissue where the reference frame has it.

    signal: (*grid) real. volume: (*grid), of each part over its volume in the template.
    lung_volume: the mean of those frames' lung volumes.
    """

    signal: np.ndarray
    volume: np.ndarray
    lung_volume: float


def inflation(
    series: MovieFrames,
    frames: Sequence[int],
    lung_volumes: np.ndarray,
    reference: Tensor,
    grid: Sequence[int],
    data: Acquisition | None,
) -> Inflation:
    """reference: the field of the reference frame. data: on `grid`, if it is to be consulted."""
    sums = torch.zeros(2, *grid, dtype=torch.complex64, device=reference.device)
    for frame in frames:
        field = series.field(frame)
        squeeze = resize_linear(jacobian_determinant(field), grid)[0]
        # Two real channels ride in one complex image: the squeeze, and the weight of each voxel.
        both = torch.complex(squeeze, torch.ones_like(squeeze))
        for total, values in zip(sums, (_signal(series, frame, grid, data), both), strict=True):
            total += warp_adjoint(values[None], field, grid)[0]
    means = torch.stack([sums[0], sums[1].real + 0j]) / sums[1].imag.clamp(min=1e-3)
    signal, squeezed = (warp(mean[None], reference)[0].cpu().numpy() for mean in means)
    # A magnitude would turn the noise of a dark lung into signal.
    phase = np.angle(ndimage.gaussian_filter(signal, PHASE_SMOOTHING))
    in_phase = (signal * np.exp(-1j * phase)).real
    return Inflation(in_phase, 1 / squeezed.real.clip(0.05), float(lung_volumes[frames].mean()))


def _signal(
    series: MovieFrames, frame: int, grid: Sequence[int], data: Acquisition | None
) -> Tensor:
    """A frame on `grid`, with what it leaves unexplained of its readouts gridded and put back.

    A regulariser takes the lung's faint dimming for noise, and removes it from the images. The
    readouts still hold it, and the mean over many frames quietens their streaks.
    """
    image = resize_fourier(torch.from_numpy(series.result[frame]).to(series.movie.device), grid)
    if data is None:
        return image
    samples = data.frames([frame])
    sense = data.sense(samples)
    misfit = (samples.kspace - sense.forward(image[None])) * samples.weights[:, None]
    return image + data.n_frames * sense.adjoint(misfit)[0]


def smoothed(values: np.ndarray, inside: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The Gaussian mean of the values in a mask, which carries them a little beyond it too."""
    weights = ndimage.gaussian_filter(inside.astype(np.float32), widths)
    return ndimage.gaussian_filter(values * inside, widths) / np.maximum(weights, 1e-12)


def growth(
    pairs: Sequence[tuple[Inflation, Inflation]],
    kind: str,
    inside: np.ndarray,
    widths: np.ndarray,
) -> np.ndarray:
    """(*grid): each part's gain in volume as a fraction of its own, for each unit the lungs gain.

    pairs: emptier and fuller inflations. kind: "jacobian" or "specific".
    """
    part = "volume" if kind == "jacobian" else "signal"
    empty, full = (
        smoothed(np.mean([getattr(one, part) for one in side], 0), inside, widths)
        for side in zip(*pairs, strict=True)
    )
    larger, smaller = (full, empty) if kind == "jacobian" else (empty, full)
    floor = max(0.05 * float(np.median(smaller[inside])), 1e-30)
    gained = np.mean([fuller.lung_volume - emptier.lung_volume for emptier, fuller in pairs])
    return (larger - smaller) / np.maximum(smaller, floor) / gained


def noise_fraction(
    pairs: Sequence[tuple[Inflation, Inflation]], inside: np.ndarray, widths: np.ndarray
) -> float:
    """The noise of the specific ventilation over its mean, from two independent pairs."""
    first, second = (growth([pair], "specific", inside, widths)[inside] for pair in pairs)
    mean = float(np.mean(first + second)) / 2
    return float(np.sqrt(np.mean((first - second) ** 2))) / 2 / mean if mean > 0 else math.inf


def finest_width(values: np.ndarray, inside: np.ndarray, spacing: np.ndarray) -> float:
    """The width of the Gaussian that would leave white noise as smooth as this map is in a mask."""
    slopes = []
    for axis, step in enumerate(spacing):
        along = np.moveaxis(inside, axis, 0)
        differences = np.moveaxis(np.diff(values, axis=axis), axis, 0)[along[1:] & along[:-1]]
        slopes.append(np.mean(differences**2) / step**2 if differences.size else 0.0)
    return math.sqrt(values[inside].var() / (2 * np.mean(slopes))) if any(slopes) else math.inf
