"""The readouts near the centre of k-space, where a scan repeats itself and so shows its errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mocoexp.data.gradient_delays import travels
from mocoexp.prepare.calibration.levels import Levels, find_levels
from mocoexp.prepare.kspace_files import KspaceFiles
from mocoexp.prepare.rows import chunks

# By the number of axes that readouts travel along, in cycles per field of view.
RADII = {1: 4.0, 2: 5.0, 3: 3.0}
MARGIN = 2.0  # that a delay may move a sample by
MAX_SAMPLES = 9000
MAX_COILS = 3
N_PLANES = 3
MIN_READOUTS = 6


@dataclass(frozen=True)
class Centre:
    """A stretch of some readouts, cut to the axes that they travel along.

    readouts: (R,) their numbers, rising. planes: (R,) which partition of a stack each lies in.
    trajectory: (R, S, len(axes)). kspace: (virtual coils, R, S), of about unit size.
    is_used: (R, S). unit: the size in the scan's k-space of 1 in `kspace`.
    levels: how the signal changes in time, in each plane apart.
    """

    axes: list[int]
    readouts: np.ndarray
    planes: np.ndarray
    trajectory: np.ndarray
    kspace: Tensor
    is_used: np.ndarray
    unit: float
    levels: Levels

    @property
    def radius(self) -> float:
        return RADII[len(self.axes)]


def read_centre(files: KspaceFiles, trajectory: np.ndarray, weights: np.ndarray) -> Centre | None:
    """None if too few readouts with weight come near the centre to tell anything."""
    if trajectory.shape[1] < 8 or not (axes := np.flatnonzero(travels(trajectory).any(0)).tolist()):
        return None
    radius, parts = RADII[len(axes)], chunks(len(trajectory), 4 * trajectory[0].nbytes)
    lengths = (np.linalg.norm(trajectory[rows][..., axes], axis=-1) for rows in parts)
    near = np.concatenate([np.stack([x < radius, x < radius + MARGIN], -1) for x in lengths])
    counts = (near[..., 0] & (weights > 0)).sum(1)
    planes = _nearest_planes(np.delete(trajectory[:, 0], axes, 1), counts > 2)
    readouts = np.flatnonzero(planes >= 0)
    if not len(readouts):
        return None
    readouts = _thinned(readouts, MAX_SAMPLES / counts[readouts].sum())
    columns = np.flatnonzero(near[readouts, :, 1].any(0))
    span = slice(columns[0], max(columns[-1] + 1, columns[0] + 4))
    is_used = weights[readouts, span] > 0
    kspace = torch.from_numpy(files.read(readouts, span) * is_used[:, None]).transpose(0, 1)
    if not (unit := float(kspace.abs().max())):
        return None
    radii = np.linalg.norm(trajectory[readouts][..., axes], axis=-1)
    levels = Levels(np.ones(len(readouts)), np.ones(len(readouts), bool))
    for plane in np.unique(planes[readouts]):
        rows, whole = planes[readouts] == plane, np.flatnonzero(planes == plane)
        found = find_levels(files, whole, readouts[rows], radii[rows])
        levels.gains[rows], levels.is_alike[rows] = found
    trajectories, kspace = trajectory[readouts, span][..., axes], _compressed(kspace / unit)
    return Centre(axes, readouts, planes[readouts], trajectories, kspace, is_used, unit, levels)


def _nearest_planes(places: np.ndarray, is_candidate: np.ndarray) -> np.ndarray:
    """(readouts,): 0, 1, ... in the partitions or lines nearest the centre, and else -1."""
    planes = np.full(len(places), -1)
    keys = np.pad(places[is_candidate], ((0, 0), (0, 1))).round(2) + 0.0
    values, which, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    lengths = np.linalg.norm(values, axis=1)
    nearest: Sequence[int] = [i for i in lengths.argsort()[:N_PLANES] if lengths[i] < 2]
    for plane, index in enumerate(i for i in nearest if counts[i] >= MIN_READOUTS):
        planes[np.flatnonzero(is_candidate)[which.ravel() == index]] = plane
    return planes


def _thinned(readouts: np.ndarray, fraction: float) -> np.ndarray:
    """About that fraction, and more of the first, which show the approach to steady state."""
    n_even = max(len(readouts) * fraction, 4 * MIN_READOUTS)
    chances = np.maximum(n_even / len(readouts), 0.03 * n_even / np.arange(1, len(readouts) + 1))
    # At random, as an even stride could fall in step with the directions.
    return readouts[np.random.default_rng(0).random(len(readouts)) < chances]


def _compressed(kspace: Tensor) -> Tensor:
    flat = kspace.flatten(1)
    components = torch.linalg.eigh(flat @ flat.mH).eigenvectors[:, -MAX_COILS:]
    return (components.mH @ flat).unflatten(1, kspace.shape[1:])
