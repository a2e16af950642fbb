"""The shape of a trajectory, and the k-space area that each of its samples stands for.

The weights are smooth functions of position. Frames and bins use subsets of the readouts, for
which weights that follow each sample's nearest neighbours would only add noise.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mocoexp.prepare.rows import chunks

N_RADII = 4096
SMALLEST_LATTICE_GAP = 0.1  # cycles per field of view


@dataclass(frozen=True)
class Coverage:
    """Which part of k-space a trajectory samples, in cycles per field of view.

    extent: the semi-axis of the sampled region along each axis.
    lattices: for each Cartesian axis, the values that its coordinate takes.
    """

    extent: np.ndarray
    lattices: dict[int, np.ndarray]

    @property
    def round_axes(self) -> list[int]:
        """The axes that are not Cartesian; along them the region is an ellipsoid."""
        return [axis for axis in range(len(self.extent)) if axis not in self.lattices]

    def unit(self, trajectory: np.ndarray) -> np.ndarray:
        """The components along the round axes, scaled so that the ellipsoid is the unit ball."""
        return trajectory[..., self.round_axes] / self.extent[self.round_axes]

    def radius(self, trajectory: np.ndarray) -> np.ndarray:
        return _length(self.unit(trajectory))


def find_coverage(trajectory: np.ndarray) -> Coverage:
    """trajectory: (readouts, samples, D)."""
    extent, lattices = [], {}
    for axis in range(trajectory.shape[-1]):
        values = trajectory[..., axis]
        extent.append(max(values.max(), -values.min(), 0.5))
        if _lattice(values[:: max(1, len(values) // 64)]) is not None:
            lattice = _lattice(values)
            if lattice is not None:
                lattices[axis] = lattice
    coverage = Coverage(np.array(extent, np.float32), lattices)
    if coverage.round_axes:
        farthest = max(coverage.radius(trajectory[rows]).max() for rows in _rows(trajectory))
        coverage.extent[coverage.round_axes] *= farthest
    return coverage


def density_weights(trajectory: np.ndarray, coverage: Coverage) -> np.ndarray:
    """(readouts, samples) float32: the k-space area of each sample, up to a common factor."""
    weights = np.ones(trajectory.shape[:2], np.float32)
    if coverage.round_axes:
        probe = trajectory[:: max(1, len(trajectory) // 512)]
        nearest = coverage.radius(probe).min(1) * coverage.extent[coverage.round_axes].max()
        if np.median(nearest) < 2:
            _weigh_by_swept_shells(weights, trajectory, coverage)
            _even_out_directions(weights, trajectory, coverage)
        else:
            _weigh_by_counted_shells(weights, trajectory, coverage)
    if coverage.lattices:
        _weigh_by_lattice_cells(weights, trajectory, coverage)
    return weights


def area_factor(weights: np.ndarray, trajectory: np.ndarray, coverage: Coverage) -> float:
    """The factor that turns weights into areas: they then integrate a Gaussian correctly.

    Unlike their plain sum, this ignores any taper at the edge of k-space.
    """
    width = np.maximum(coverage.extent / 4, 0.7)
    total = sum(
        float(np.sum(weights[rows] * np.exp(-0.5 * _length(trajectory[rows] / width) ** 2)))
        for rows in _rows(trajectory)
    )
    return float(np.prod(math.sqrt(2 * math.pi) * width)) / total if total > 0 else 0.0


def _weigh_by_swept_shells(weights: np.ndarray, trajectory: np.ndarray, coverage: Coverage) -> None:
    """Spokes, spirals and cones: a sample's shell, shared among the passes that cross it."""
    n_axes = len(coverage.round_axes)
    crossings = np.zeros(N_RADII + 2)
    for rows in _rows(trajectory):
        radius = coverage.radius(trajectory[rows])
        middle = coverage.radius((trajectory[rows, 1:] + trajectory[rows, :-1]) / 2)
        thickness = np.zeros_like(radius)
        for ends in (slice(None, -1), slice(1, None)):
            thickness[:, ends] += np.abs(radius[:, ends] - middle)
            inner, outer = np.minimum(radius[:, ends], middle), np.maximum(radius[:, ends], middle)
            crossings += np.bincount(_shell(inner).ravel(), minlength=len(crossings))
            crossings -= np.bincount(_shell(outer).ravel(), minlength=len(crossings))
        # A sixth of a step is the trapezoid rule's end correction at the centre of a disc.
        area = np.maximum(radius, thickness / 6) ** (n_axes - 1) * thickness
        weights[rows] = np.maximum(area, 1e-9 * area.max())
    # Readouts start and end at slightly different radii; that is no gap in the sampling.
    passes = ndimage.maximum_filter1d(np.cumsum(crossings), N_RADII // 16 + 1).clip(1)
    for rows in _rows(trajectory):
        weights[rows] /= passes[_shell(coverage.radius(trajectory[rows]))] / passes.max()


def _even_out_directions(weights: np.ndarray, trajectory: np.ndarray, coverage: Coverage) -> None:
    """Divide by the density of the directions in which readouts end, found as by Pipe and Menon."""
    ends = coverage.unit(trajectory[:, [0, -1]])
    length, n_axes = _length(ends), ends.shape[-1]
    is_outer = length > 0.5 * length.max(1, keepdims=True)
    if n_axes < 2 or is_outer.sum() < 8**n_axes:
        return
    n_cells = 32
    cells = (ends[is_outer] / length[is_outer, None] + 1) * n_cells / 2 + 1
    density, limits = np.ones(len(cells)), [(0, n_cells + 3)] * n_axes
    for _ in range(3):
        counts, _edges = np.histogramdd(cells + 0.5, n_cells + 3, limits, weights=1 / density)
        smooth = ndimage.gaussian_filter(counts, n_cells / 8, mode="constant")
        density *= ndimage.map_coordinates(smooth, cells.T, order=1)
    density /= density.mean()
    if density.std() < 0.1:
        return
    at_ends = np.ones(length.shape, np.float32)
    at_ends[is_outer] = density
    at_ends = np.where(is_outer, at_ends, at_ends[:, ::-1])
    for rows in _rows(trajectory):
        echo = coverage.radius(trajectory[rows]).argmin(1)[:, None]
        is_before = np.arange(trajectory.shape[1]) < echo
        weights[rows] /= np.where(is_before, at_ends[rows, :1], at_ends[rows, 1:])


def _weigh_by_counted_shells(
    weights: np.ndarray, trajectory: np.ndarray, coverage: Coverage
) -> None:
    """Readouts that miss the centre, as in blades and rings: a shell over its sample count."""
    counts = np.zeros(N_RADII + 2)
    for rows in _rows(trajectory):
        shells = _shell(coverage.radius(trajectory[rows]))
        counts += np.bincount(shells.ravel(), minlength=len(counts))
    volumes = np.diff(np.arange(len(counts) + 1.0) ** len(coverage.round_axes))
    blur = 0.5 * N_RADII / coverage.extent[coverage.round_axes].max()
    area = ndimage.gaussian_filter1d(volumes, blur) / (
        ndimage.gaussian_filter1d(counts, blur) + 1e-12
    )
    for rows in _rows(trajectory):
        weights[rows] = area[_shell(coverage.radius(trajectory[rows]))] / volumes.sum()


def _weigh_by_lattice_cells(
    weights: np.ndarray, trajectory: np.ndarray, coverage: Coverage
) -> None:
    """Cartesian axes: the size of a lattice cell, shared among the samples that lie in it."""
    lattices = coverage.lattices
    shape = [len(lattice) for lattice in lattices.values()]

    def cells(rows: slice) -> tuple[np.ndarray, ...]:
        return tuple(
            np.searchsorted((lattice[1:] + lattice[:-1]) / 2, trajectory[rows, :, axis])
            for axis, lattice in lattices.items()
        )

    counts = np.zeros(shape, np.float32)
    for rows in _rows(trajectory):
        np.add.at(counts, cells(rows), np.float32(1))
    for rows in _rows(trajectory):
        indices = cells(rows)
        weights[rows] /= counts[indices]
        for index, lattice in zip(indices, lattices.values(), strict=True):
            weights[rows] *= np.gradient(lattice)[index] if len(lattice) > 1 else 1


def _lattice(values: np.ndarray) -> np.ndarray | None:
    """The distinct values of a coordinate, if they lie well apart."""
    distinct = np.unique(np.round(values, 2))
    starts = np.diff(distinct, prepend=-np.inf) > 0.025
    ends = np.diff(distinct, append=np.inf) > 0.025
    lattice = distinct[starts]
    is_sharp = np.all(distinct[ends] - lattice < 0.035)
    return lattice if is_sharp and np.all(np.diff(lattice) > SMALLEST_LATTICE_GAP) else None


def _shell(radius: np.ndarray) -> np.ndarray:
    return np.minimum(radius * N_RADII, N_RADII).astype(np.intp)


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...d,...d->...", vectors, vectors))


def _rows(trajectory: np.ndarray) -> list[slice]:
    return list(chunks(len(trajectory), 8 * trajectory[0].nbytes))
