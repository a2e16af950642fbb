"""Signals that move with breathing: the centre of k-space, coarse images, or a belt."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mocoexp.errors import InputError
from mocoexp.operators.grids import resize_fourier
from mocoexp.operators.solvers import conjugate_gradient
from mocoexp.prepare.acquisition import Acquisition
from mocoexp.prepare.rows import chunks

CENTRE_RADIUS = 1.0  # cycles per field of view
CENTRE_WIDTH = 16  # cycles per field of view
MOST_CELLS = 27
N_IMAGE_COMPONENTS = 8
FAINTEST_CENTRE_CHANGE = 5e-4
FAINTEST_IMAGE_CHANGE = 1e-2
DELAY_WIDTH = 12  # voxels
MOST_MEAN_READOUTS = 2**14


class Traces(NamedTuple):
    """Channels sampled evenly in time.

    values: (points, channels) real, as shares of the steady signal.
    readouts: (points,) the readout number at the middle of each point.
    brightness: (channels,) how each channel adds to the total signal, which falls on inhaling.
    faintest: the smallest change that can be a breath rather than an artefact.
    """

    values: np.ndarray
    readouts: np.ndarray
    brightness: np.ndarray
    faintest: float = FAINTEST_CENTRE_CHANGE

    def averaged(self, n_points: int) -> Traces:
        """The means of runs of `n_points`."""
        n_runs = max(1, len(self.values) // n_points)
        values, readouts = (
            part[: n_runs * n_points].reshape(n_runs, -1, *part.shape[1:]).mean(1)
            for part in (self.values, self.readouts)
        )
        return self._replace(values=values, readouts=readouts)


def centre_traces(data: Acquisition) -> Traces:
    """The centre of k-space in each coil: the parts along its mean phase, then those across it.

    In a stack, few readouts cross the centre. The middles of the partitions near it are then
    channels too, and together they are the body's profile along the stack.
    Readouts that are held out, or that miss a channel's place, are bridged by interpolation.
    """
    view = data.on_matrix([min(n, CENTRE_WIDTH) for n in data.geometry.matrix])
    middles, distance, places, ends = _middles(view)
    is_central = distance <= min(distance.min() + 0.45, CENTRE_RADIUS)
    if is_central.sum() < 2:
        raise InputError(
            "The readouts do not return to the centre of k-space, so it cannot show breathing. "
            "Use stage.navigator.source=belt or image."
        )
    visits = [np.flatnonzero(is_central)]
    if is_central.sum() < np.isfinite(distance).sum() / 2:
        visits = _visits(places - places[distance.argmin()], distance)
    level = np.linalg.norm(middles[visits[0]], axis=1).mean()
    interval = max(1, int(np.median(np.diff(visits[0]))))
    readouts = np.arange(view.n_readouts, dtype=float)
    parts = []
    for known in visits:
        steady = middles[known].mean(0)
        change = (middles[known] - steady) * np.exp(-1j * np.angle(steady)) / level
        values = _without_direction(np.concatenate([change.real, change.imag], 1), ends[known])
        values = np.stack([np.interp(readouts, known, channel) for channel in values.T], 1)
        brightness = np.concatenate([np.abs(steady), 0 * steady.real]) * (known is visits[0])
        parts.append(Traces(values, readouts, brightness).averaged(interval))
    return parts[0]._replace(
        values=np.concatenate([part.values for part in parts], 1),
        brightness=np.concatenate([part.brightness for part in parts]),
    )


def _middles(view: Acquisition) -> tuple[np.ndarray, ...]:
    """Each readout's signal (R, C) nearest the centre, its distance and place, and its far end.

    The distance is infinite for a readout that is held out or lies outside the view.
    """
    parts = []
    for rows in chunks(view.n_readouts, 32 * view.n_coils * view.n_samples):
        samples = view.readouts(torch.arange(rows.start, rows.stop)[:, None])
        path, each = samples.trajectory, torch.arange(len(samples.times))
        radius = path.norm(dim=-1).masked_fill(samples.weights == 0, math.inf)
        nearest, column = radius.min(1)
        is_near = radius.square() <= nearest[:, None].square() + 0.05**2
        middle = (samples.kspace * (is_near / is_near.sum(1, keepdim=True))[:, None]).sum(-1)
        end = path[each, path.norm(dim=-1).argmax(1)]
        parts.append((middle.to(torch.complex128), nearest, path[each, column], end))
    return tuple(torch.cat(part).cpu().numpy() for part in zip(*parts, strict=True))


def _visits(places: np.ndarray, distance: np.ndarray) -> list[np.ndarray]:
    """The readouts in each cell of k-space that is visited about as often as the first, at 0."""
    known = np.flatnonzero(np.isfinite(distance))
    cells, cell_of = np.unique(np.rint(places[known]).astype(int), axis=0, return_inverse=True)
    nearest = np.argsort(np.linalg.norm(cells, axis=1), kind="stable")[:MOST_CELLS]
    visits = [known[cell_of.ravel() == cell] for cell in nearest]
    return [rows for rows in visits if len(rows) >= len(visits[0]) / 2]


def image_traces(data: Acquisition, n_readouts: int) -> Traces:
    """The leading components of a film of coarse images, one for each run of `n_readouts`.

    Each image is gridded from what the mean image leaves unexplained, so that the streaks of
    tissue at rest stay out of it.
    """
    # About the width at which a run of spokes is fully sampled.
    width = int(np.clip(n_readouts ** (1 / (len(data.matrix) - 1)) * 1.5, 8, 32))
    coarse, view = _coarse_view(data, width).matrix, _coarse_view(data, 2 * width)
    index = torch.arange(view.n_readouts // n_readouts * n_readouts).reshape(-1, n_readouts)
    mean = _mean_image(view, index.flatten()[:MOST_MEAN_READOUTS])
    images = []
    for rows in chunks(len(index), 64 * view.n_coils * math.prod(view.matrix)):
        samples = view.readouts(index[rows])
        sense, radius = (
            view.sense(samples),
            (2 * samples.trajectory / samples.times.new_tensor(coarse)).norm(dim=-1),
        )
        weights = samples.weights * len(index) * torch.cos(torch.pi / 2 * radius.clamp(max=1)) ** 2
        residual = samples.kspace - sense.forward(mean.expand(len(weights), *view.matrix))
        images.append(resize_fourier(sense.adjoint(weights[:, None] * residual), coarse))
    mean = resize_fourier(mean, coarse)
    film = (torch.cat(images) * mean.sgn().conj()).real.flatten(1).cpu().double() / float(
        mean.norm()
    )
    courses, sizes, patterns = torch.linalg.svd(film - film.mean(0), full_matrices=False)
    values = (courses * sizes)[:, :N_IMAGE_COMPONENTS].numpy()
    brightness = patterns[:N_IMAGE_COMPONENTS].sum(1).numpy()
    return Traces(values, index.double().mean(1).numpy(), brightness, FAINTEST_IMAGE_CHANGE)


def belt_traces(data: Acquisition) -> Traces:
    """The scan's belt, which is taken to rise on inhaling unless its shape says otherwise."""
    if data.belt is None:
        raise InputError("This scan has no breathing belt. Use stage.navigator.source=centre.")
    belt = data.belt.double().numpy()
    values = (belt - belt.mean()) / (belt.std() or 1)
    return Traces(values[:, None], np.arange(len(belt), dtype=float), -np.ones(1))


def navigator_delay(data: Acquisition, signal: np.ndarray, is_kept: np.ndarray) -> float:
    """By how many readouts a (readouts,) signal trails the largest motion in the images.

    Coils and belts follow the chest wall, which lags the diaphragm. The change of a coarse image
    with the signal, and with its slope, tells which blend of the two explains the most.
    """
    view = _coarse_view(data, DELAY_WIDTH)
    kept = np.flatnonzero(is_kept)[:MOST_MEAN_READOUTS]
    level, slope = (part[kept] - part[kept].mean() for part in (signal, np.gradient(signal)))
    if not (level.std() > 0 and slope.std() > 0):
        return 0.0
    courses = torch.from_numpy(np.stack([level / level.std(), slope / slope.std()])).float()
    index = torch.from_numpy(kept)
    samples = view.readouts(index)
    sense = view.sense(samples)
    residual = samples.kspace - sense.forward(_mean_image(view, index))
    factors = courses.to(view.device).repeat_interleave(view.n_samples, 1) * samples.weights
    changes = torch.cat([sense.adjoint(residual * factor) for factor in factors]).flatten(1)
    # In so coarse an image, the voxels that change most are those where tissue travels farthest.
    changes = changes / changes.abs().max().clamp(min=1e-30)
    changes = changes * changes.abs().square().sum(0)
    (first, mixed), (_, second) = (changes @ changes.mH).real.tolist()
    return math.atan2(2 * mixed, first - second) / 2 * float(level.std() / slope.std())


def _coarse_view(data: Acquisition, width: int) -> Acquisition:
    full = data.geometry.matrix
    return data.on_matrix([min(n, max(4, 2 * round(n * width / max(full) / 2))) for n in full])


def _mean_image(view: Acquisition, index: Tensor) -> Tensor:
    """(1, *matrix): the least-squares image of some readouts."""
    samples = view.readouts(index)
    sense = view.sense(samples)
    right_side = sense.adjoint(samples.weights[:, None] * samples.kspace)
    return conjugate_gradient(sense.normal(samples.weights), right_side, iterations=8)


def _without_direction(values: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Remove what follows the readout's direction, as gradient delays and eddy currents do."""
    directions = ends / np.linalg.norm(ends, axis=1, keepdims=True).clip(1e-6)
    products = (directions[:, :, None] * directions[:, None]).reshape(len(ends), -1)
    design = np.concatenate([directions, products], 1).astype(float)
    if len(values) < 8 * design.shape[1]:
        return values
    design -= design.mean(0)
    return values - design @ np.linalg.lstsq(design, values, rcond=1e-4)[0]
