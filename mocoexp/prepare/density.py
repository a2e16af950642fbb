"""The shape of a trajectory, and the k-space area that each of its samples stands for.

The weights are smooth functions of position. Frames and bins use subsets of the readouts, for
which weights that follow each sample's nearest neighbours would only add noise.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mocoexp.data.scan import Scan
from mocoexp.prepare.rows import chunks

N_RADII = 4096
RASTER_CELLS = {2: 1024, 3: 128}  # along each axis
FINEST_CELL = 1 / 8  # cycles per field of view
GOOD_MATCH = 0.03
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


def choose_weights(scan: Scan, coverage: Coverage, supplied: bool) -> tuple[np.ndarray, list[str]]:
    """A fresh (readouts, samples) float32 array, zero for unused samples, and what was done.

    supplied: take the scan's own density weights, if it has any.
    """
    if supplied and scan.weights is not None and not scan.weights_are_marks:
        return np.array(scan.weights, np.float32), []
    notes = ["Density weights were computed from the trajectory."]
    if scan.weights is None:
        return density_weights(scan.trajectory, coverage), notes
    weights = (scan.weights > 0).astype(np.float32)
    used = weights.any(1)
    rows = slice(None) if used.all() or not used.any() else used
    weights[rows] *= density_weights(scan.trajectory[rows], coverage)
    return weights, notes


def density_weights(trajectory: np.ndarray, coverage: Coverage) -> np.ndarray:
    """(readouts, samples) float32: the k-space area of each sample, up to a common factor."""
    weights = np.ones(trajectory.shape[:2], np.float32)
    if coverage.round_axes:
        probe = trajectory[:: max(1, len(trajectory) // 512)]
        radius = coverage.radius(probe) * coverage.extent[coverage.round_axes].max()
        if np.median(radius.min(1)) < 2 and (len(coverage.round_axes) == 1 or _are_arms(radius)):
            _weigh_by_swept_shells(weights, trajectory, coverage)
            _even_out_directions(weights, trajectory, coverage)
        elif len(coverage.round_axes) == 1:
            _weigh_by_counted_shells(weights, trajectory, coverage)
        else:
            weights = _weights_of_any_trajectory(trajectory, coverage)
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


def _are_arms(radius: np.ndarray) -> bool:
    """Whether every readout runs to or from the centre once. radius: (readouts, samples)."""
    low, high = np.percentile(radius.min(1), [5, 95])
    direct = radius[:, 0] + radius[:, -1] - 2 * radius.min(1)
    travel = np.abs(np.diff(radius)).sum(1)
    return bool(high - low < 1.5 and np.median(travel - 1.25 * direct) <= 0)


def _weights_of_any_trajectory(trajectory: np.ndarray, coverage: Coverage) -> np.ndarray:
    """The better of the two rules for shells, corrected by the area nearest to each sample.

    A rule that is close already gets a smooth correction only, since it is the more exact.
    """
    raster = _Raster(trajectory, coverage)
    trials = []
    for weigh in (_weigh_by_swept_shells, _weigh_by_counted_shells):
        weigh(weights := np.ones(trajectory.shape[:2], np.float32), trajectory, coverage)
        held = raster.gather(weights)
        trials.append((raster.mismatch(held), weights, held))
    mismatch, weights, held = min(trials, key=lambda trial: trial[0])
    blur = 1.0 if mismatch < GOOD_MATCH else FINEST_CELL
    factors = raster.blurred(raster.areas, blur) / raster.blurred(held, blur).clip(1e-30)
    for rows in _rows(trajectory):
        weights[rows] *= factors.ravel()[raster.cells(rows)]
    return weights


class _Raster:
    """Fine cells over the round axes. `areas` gives each cell's area to the nearest sampled one."""

    def __init__(self, trajectory: np.ndarray, coverage: Coverage) -> None:
        self.trajectory, self.axes = trajectory, coverage.round_axes
        extent = coverage.extent[self.axes]
        self.cell = np.maximum(2 * extent / RASTER_CELLS[len(extent)], FINEST_CELL)
        self.half = np.ceil(extent / self.cell).astype(int) + 1
        self.shape = tuple((2 * self.half + 1).tolist())
        is_empty = self.gather(np.ones(trajectory.shape[:2], np.float32)) == 0
        distance, nearest = ndimage.distance_transform_edt(is_empty, self.cell, return_indices=True)
        # The sampled region ends at the ellipsoid, and sooner where no sample is near.
        is_sampled = self._squared_radius(extent) <= 1
        is_sampled &= distance <= max(1.0, 3 * np.median(distance[is_sampled]))
        owners = np.ravel_multi_index(tuple(nearest[:, is_sampled]), self.shape)
        self.areas = np.bincount(owners, minlength=is_empty.size).reshape(self.shape)

    def cells(self, rows: slice) -> np.ndarray:
        places = np.rint(self.trajectory[rows][..., self.axes] / self.cell).astype(int) + self.half
        return np.ravel_multi_index(tuple(np.moveaxis(places, -1, 0)), self.shape, mode="clip")

    def gather(self, weights: np.ndarray) -> np.ndarray:
        held = np.zeros(math.prod(self.shape))
        for rows in _rows(self.trajectory):
            held += np.bincount(self.cells(rows).ravel(), weights[rows].ravel(), len(held))
        return held.reshape(self.shape)

    def blurred(self, values: np.ndarray, width: float) -> np.ndarray:
        """Fractions of the sum, smoothed over `width` cycles per field of view."""
        fractions = (values / values.sum()).astype(np.float32)
        return ndimage.gaussian_filter(fractions, np.maximum(width / self.cell, 1))

    def mismatch(self, held: np.ndarray) -> float:
        """The fraction by which gathered weights miss the areas, near the centre above all."""
        emphasis = 1 / (1 + self._squared_radius(np.ones(len(self.shape)))) ** len(self.shape)
        wanted, present = (self.blurred(part, 0.5) * emphasis for part in (self.areas, held))
        return float(np.abs(wanted / wanted.sum() - present / present.sum()).sum())

    def _squared_radius(self, unit: np.ndarray) -> np.ndarray:
        steps = self.cell / unit
        lines = [
            (np.arange(-n, n + 1) * step) ** 2 for n, step in zip(self.half, steps, strict=True)
        ]
        return np.asarray(sum(np.meshgrid(*lines, indexing="ij", sparse=True)))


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
