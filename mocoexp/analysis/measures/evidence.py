"""Whether the scan itself shows the motion that a run claims.

A fit can take noise or a change of contrast for motion. So the frames that it calls breathed out
and breathed in are gridded afresh from their readouts, and compared. Contrast changes how bright
the two sides of an edge are, but not where the edge lies: what a local gain and offset explain of
the difference is set aside, and the claimed displacement must explain much of the rest.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from mocoexp.analysis.gathering.context import TraceContext
from mocoexp.analysis.regions import pool
from mocoexp.operators.grids import resize_fourier, resize_linear
from mocoexp.operators.solvers import conjugate_gradient
from mocoexp.prepare.acquisition import Acquisition

MAX_FRAMES_A_SIDE = 24
# Standard deviations, in voxels of the scout's grid: against noise, and of the local gain.
SMOOTHING, GAIN_WINDOW = 0.8, 2.0
# A method may find only a part of the motion, or too much, so these multiples are tried.
SCALES = (0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8)
MIN_EXPLAINED = 0.35
# Fields that were fitted to noise reach about 2, as they have seen the same readouts.
MIN_SNR = 3.0
STILL_ITERATIONS = 5


class Evidence(NamedTuple):
    """explained: the fraction of the difference above the noise that the displacement removes.

    snr: the difference along the displacement, over what frames sorted by their noise would give.
    scale: the multiple of the displacement that fits best.
    """

    explained: float
    snr: float
    scale: float

    @property
    def objection(self) -> str | None:
        """Why the motion is not to be believed, as a clause; None if it is."""
        if self.explained >= MIN_EXPLAINED and self.snr >= MIN_SNR:
            return None
        if self.explained < MIN_EXPLAINED:
            return "what changes in the scan looks like contrast or noise, and not like motion"
        return "the scan shows no motion above its noise"


def weigh_motion(
    context: TraceContext, depth: np.ndarray, source: str, data: Acquisition | None
) -> Evidence:
    """depth: (frames,) the breathing signal, as it came from the `source` "fields" or "images".

    data: the readouts. Without them, the run's own frames are all that there is to go by.
    """
    grid = next(iter(context.scouts.values())).shape
    if data is None or data.states is not None:
        groups = _extremes(depth, list(context.scouts))
        images = [np.mean([context.scouts[frame] for frame in group], 0) for group in groups]
    else:
        groups = _extremes(depth, range(len(depth)))
        images = _gridded(context, groups, data.on_matrix(grid))
    out, full = groups[0] + groups[1], groups[2] + groups[3]
    if source == "fields":
        claim = _mean_field(context, full, grid) - _mean_field(context, out, grid)
        weights = np.square(claim).sum(0)
    else:
        claim, weights = _diaphragm_shift(context, depth[full].mean() - depth[out].mean(), grid)
    weights = weights * (pool(context.body, grid) > 0)
    return compare(np.array(images, float), claim, weights, len(out))


def compare(images: np.ndarray, claim: np.ndarray, weights: np.ndarray, count: int) -> Evidence:
    """images: (4, *grid) magnitudes, two breathed out and two in, of `count` frames a side.

    claim: (D, *grid) in voxels, so that in(x) = out(x + claim). weights: (*grid), where it acts.
    """
    images = np.array([ndimage.gaussian_filter(image, SMOOTHING) for image in images])
    images /= images.max() or 1
    out, full = images[:2].mean(0), images[2:].mean(0)
    voxels = np.indices(out.shape)
    # Cubic splines, as linear interpolation would smooth the noise away and call that a fit.
    splines = [ndimage.spline_filter(image, mode="nearest") for image in (out, full)]

    def mismatch(scale: float) -> np.ndarray:
        one, other = (
            ndimage.map_coordinates(
                spline, voxels + sign * scale / 2 * claim, mode="nearest", prefilter=False
            )
            for spline, sign in zip(splines, (1, -1), strict=True)
        )
        return _without_contrast(other - one, (one + other) / 2)

    def energy(values: np.ndarray) -> float:
        return float((weights * values**2).sum())

    before = mismatch(0)
    if not energy(before) > 0:
        return Evidence(0.0, 0.0, 0.0)
    scale, after = min(((x, mismatch(x)) for x in SCALES), key=lambda pair: energy(pair[1]))
    # Had the frames been alike, the difference would have been as `noise` is, at any shift.
    noise = (images[0] - images[1] + images[2] - images[3]) / 2
    noise = _without_contrast(noise, (out + full) / 2)
    pattern = weights * (before - after)
    by_chance = np.fft.ifftn(np.fft.fftn(noise) * np.fft.fftn(pattern).conj()).real.std()
    # The outer thirds of a normal variable lie 2.2 standard deviations apart.
    by_sorting = 2.2 * math.sqrt(count / 2) * by_chance
    above_noise = max(energy(before) - energy(noise), energy(before) / 2)
    explained = (energy(before) - energy(after)) / above_noise
    return Evidence(explained, float((pattern * before).sum() / (by_sorting + 1e-30)), scale)


def _without_contrast(change: np.ndarray, image: np.ndarray) -> np.ndarray:
    """A change, less its best local fit by a gain on the image and an offset."""

    def local(values: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(values, GAIN_WINDOW)

    level, offset = local(image), local(change)
    gain = (local(change * image) - offset * level) / (local(image**2) - level**2 + 1e-4)
    return change - offset - gain * (image - level)


def _extremes(depth: np.ndarray, frames: Sequence[int]) -> list[list[int]]:
    """Two like groups from the lowest third of the frames, and two from the highest."""
    order = sorted(frames, key=lambda frame: depth[frame])
    third = max(2, len(order) // 3)
    picks = np.linspace(0, third - 1, min(third, MAX_FRAMES_A_SIDE)).round().astype(int)
    sides = [order[pick] for pick in picks], [order[-1 - pick] for pick in picks]
    return [side[start::2] for side in sides for start in (0, 1)]


def _gridded(context: TraceContext, groups: list[list[int]], data: Acquisition) -> list[np.ndarray]:
    """The magnitude that each group's readouts show.

    Only what the best still image leaves unexplained of them is gridded. That spares the streaks,
    which differ from group to group, and takes over nothing of the run's motion.
    """

    def normal(image: Tensor) -> Tensor:
        total = torch.zeros_like(image)
        for samples in data.stream():
            sense = data.sense(samples)
            total += sense.adjoint(sense.forward(image) * samples.weights[:, None])
        return total

    frames = (torch.from_numpy(context.series.result[group[0]]) for group in groups)
    start = torch.stack([resize_fourier(frame, data.matrix) for frame in frames]).mean(0)
    still = conjugate_gradient(normal, data.adjoint()[None], start[None], STILL_ITERATIONS)
    frame_of_readout, images = data.steps_of(torch.arange(data.n_readouts)), []
    for group in groups:
        chosen = torch.isin(frame_of_readout, torch.tensor(group)) & data.fitted
        change = torch.zeros_like(still)
        for samples in data.stream(chosen.float()) if chosen.any() else ():
            sense = data.sense(samples)
            misfit = (samples.kspace - sense.forward(still)) * samples.weights[:, None]
            change += sense.adjoint(misfit) * (data.fitted.sum() / chosen.sum())
        images.append((still + change / data.coil_power())[0].abs().numpy())
    data.release()
    return images


def _mean_field(context: TraceContext, frames: list[int], grid: tuple[int, ...]) -> np.ndarray:
    """(D, *grid) in voxels of the grid."""
    fields = [resize_linear(context.series.field(frame), grid)[0].cpu().numpy() for frame in frames]
    return np.mean(fields, 0) * np.reshape(grid, (-1, *[1] * len(grid)))


def _diaphragm_shift(
    context: TraceContext, travel: float, grid: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The claim and its weights when the diaphragm descends by `travel`, in the series' unit."""
    assert context.diaphragm is not None
    axis, matrix = context.diaphragm.axis, context.geometry.matrix
    claim, box = np.zeros((len(grid), *grid)), np.zeros(matrix, np.float32)
    voxels = travel / context.series.spacing[axis] * grid[axis] / matrix[axis]
    claim[axis], box[context.diaphragm.box] = -context.diaphragm.sign * voxels, 1
    return claim, ndimage.gaussian_filter(pool(box, grid), GAIN_WINDOW)
