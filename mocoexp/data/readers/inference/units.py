"""The unit of a trajectory, and the image grid that goes with it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mocoexp.data.readers.common import limits
from mocoexp.data.readers.common.options import UNITS
from mocoexp.data.readers.common.raw import Space
from mocoexp.data.readers.inference.components import component_peaks, some_readouts
from mocoexp.errors import InputError

# Where the edge of the matrix lies: outright, or for voxels of 1 mm.
RELATIVE_EDGES = {"half": 0.5, "radians": math.pi, "one": 1.0}
PHYSICAL_EDGES = {"per_m": 500.0, "per_mm": 0.5, "per_cm": 5.0, "radians_per_m": 1000 * math.pi}
MEANINGS = {
    "grid": "cycles per field of view",
    "half": "cycles per voxel (±0.5)",
    "radians": "radians per voxel (±π)",
    "one": "shares of the edge (±1)",
    "per_m": "cycles per metre",
    "per_mm": "cycles per millimetre",
    "per_cm": "cycles per centimetre",
    "radians_per_m": "radians per metre",
    "unknown": "no known unit",
}
# Samples further apart than one cycle per field of view alias, so scanners do not take them.
MAX_GRID_STEP = 1.2
MIN_GRID_STEP = 0.05
MIN_PER_M_PEAK = 40  # voxels of 12.5 mm
MAX_PER_M_STEP = 100  # a field of view of 1 cm
MAX_BODY_STEP = 6.7  # per metre: a field of view of 15 cm
ROUNDING = 0.25  # cycles by which a trajectory may overshoot the edge without widening the matrix


@dataclass(frozen=True)
class Extent:
    """The measures of a trajectory that its unit is judged by.

    peaks: (D,) how far it reaches along each axis.
    step: the distance between neighbours along a readout, where they are furthest apart.
    spacings: (D,) for an axis that no readout moves along, the gap between its levels; else 0.
    counts: (D,) for an axis with whole-number coordinates, how many it spans; else 0.
    is_curved: the readouts are not straight.
    """

    peaks: np.ndarray
    step: float
    spacings: np.ndarray
    counts: np.ndarray
    is_curved: bool

    @classmethod
    def of(cls, trajectory: np.ndarray) -> Extent:
        peaks = component_peaks(trajectory).astype(float)
        probe = trajectory[some_readouts(len(trajectory))].astype(float)
        is_stepped = np.ptp(probe, axis=1).max(0) <= 1e-5 * peaks
        spacings, counts = np.zeros((2, len(peaks)))
        for axis, peak in enumerate(peaks):
            levels = trajectory[:, 0, axis] if is_stepped[axis] else probe[..., axis]
            if np.abs(levels - np.rint(levels)).max() < 1e-3:
                counts[axis] = np.rint(np.ptp(levels)) + 1
            if is_stepped[axis] and not is_stepped.all():
                gaps = np.diff(np.unique(levels).astype(float))
                spacings[axis] = gaps[gaps > 1e-4 * peak].min(initial=peak)
        # A few spokes of one length may all miss an axis, yet they sample a circle.
        ends = np.linalg.norm(probe[..., spacings == 0], axis=-1).max(1)
        if np.ptp(ends) < 0.002 * ends.max() and len(trajectory) > 1:
            peaks[spacings == 0] = ends.max()
        steps = np.linalg.norm(np.diff(probe, axis=1), axis=-1)
        step = float(np.percentile(steps[steps > 0], 90)) if steps.any() else math.inf
        chords = np.linalg.norm(probe[:, -1] - probe[:, 0], axis=-1)
        return cls(peaks, step, spacings, counts, bool(chords.sum() < 0.9 * steps.sum()))

    @property
    def swept(self) -> np.ndarray:
        return self.spacings == 0

    @property
    def peak(self) -> float:
        return float(self.peaks[self.swept].max())

    @property
    def is_smooth(self) -> bool:
        return self.step < self.peak / 3.5

    def ends_at(self, edge: float | np.ndarray) -> bool:
        """Whether it stops at `edge`, give or take a little and the last sample."""
        share = float((self.peaks / edge)[self.swept].max())
        return 0.93 - min(0.2, self.step / self.peak) <= share <= 1.05

    def matrix(self) -> tuple[int, ...]:
        """The smallest matrix that holds a trajectory in cycles per field of view."""
        even = 2 * np.ceil(self.peaks - ROUNDING)
        is_odd_grid = (self.counts == even + 1) & (~self.swept | (self.counts > 0).all())
        return tuple(max(2, int(size)) for size in even + is_odd_grid)


def to_grid_units(
    trajectory: np.ndarray,
    units: str | None,
    image: Space,
    encoded: Space,
    voxel_mm: tuple[float, ...] | None,
    from_header: bool,
    find_gap: Callable[[Extent], float],
    notes: list[str],
) -> tuple[tuple[float, ...] | None, np.ndarray]:
    """Scale `trajectory` in place to cycles per field of view. Returns that field in mm, if it is
    known, and the (D,) scales.

    image: as much as is known of the grid that the trajectory is meant for.
    from_header: `image` is the scan's own grid, and not one that the user may have made coarser.
    find_gap: the distance between samples that sets the field of view, if nothing else does.
    """
    extent = Extent.of(trajectory)
    matrix = None if image.matrix is None else np.array(image.matrix, float)
    fov_mm = None if image.fov_mm is None else np.array(image.fov_mm)
    voxel = None if voxel_mm is None else np.array(voxel_mm)
    if matrix is not None and fov_mm is not None:
        voxel = fov_mm / matrix
    elif matrix is not None and voxel is not None:
        fov_mm = matrix * voxel
    is_guess = units is None
    gap = None
    if is_guess and matrix is None and fov_mm is None and extent.step > MAX_GRID_STEP:
        gap = find_gap(extent)
    dense = replace(extent, step=min(extent.step, gap or math.inf))
    units = units or _guess_units(dense, matrix, voxel, encoded, from_header)
    notes.append(
        f"The trajectory reaches {extent.peak:.4g} in steps of {extent.step:.3g}, and is read as "
        f"{MEANINGS[units]} (dataset.units)."
    )
    if units == "grid":
        scales = _grid_scales(extent, image, encoded)
    elif units in PHYSICAL_EDGES and fov_mm is not None:
        scales = fov_mm / (2 * PHYSICAL_EDGES[units])
    elif matrix is None:
        step, extent = extent.step, replace(extent, step=gap or find_gap(extent))
        scales = _scales_from_spacing(extent, RELATIVE_EDGES.get(units), step, notes)
        if units in PHYSICAL_EDGES and (
            not is_guess or voxel is not None or extent.step < MAX_BODY_STEP
        ):
            fov_mm = scales * 2 * PHYSICAL_EDGES[units]
    elif units in RELATIVE_EDGES:
        scales = _relative_sizes(extent, image, encoded, notes) / (2 * RELATIVE_EDGES[units])
    else:
        raise InputError(
            f"The trajectory reaches {extent.peak:.4g}, and seems to be in {MEANINGS[units]}, "
            "which needs the field of view. Give dataset.voxel_mm too (about "
            f"{PHYSICAL_EDGES[units] / extent.peak:.3g} at full resolution), or set dataset.units."
        )
    # Partitions are often numbered, whatever the unit within their plane.
    is_numbered = np.isclose(extent.spacings, 1, atol=1e-3) & (units != "grid")
    scales = np.where(is_numbered, _grid_scales(extent, image, encoded), scales)
    if np.any(scales != 1):
        if not np.all(scales * extent.peaks < limits.MAX_AXIS_VOXELS):
            raise InputError(
                f"Read as {MEANINGS[units]}, the trajectory reaches absurdly far. Check "
                "dataset.units, dataset.matrix and dataset.voxel_mm."
            )
        trajectory *= scales.astype(np.float32)
    return None if fov_mm is None else tuple(fov_mm.tolist()), scales


def encoded_matrix(
    matrix: tuple[int, ...], image: Space, encoded: Space, extent: Extent
) -> tuple[int, ...] | None:
    """`matrix` with the phase and slice oversampling, at its voxel size; None if there is none.

    Signal from there folds into an accelerated scan. That along the readout never does.
    """
    if (crop := _crop(image, encoded)) is None:
        return None
    sizes = np.where(extent.swept, matrix, np.maximum(matrix, np.rint(matrix / crop)))
    if np.all(sizes == matrix):
        return None
    limits.check_matrix(wider := tuple(map(int, sizes)))
    return wider


def _guess_units(
    extent: Extent,
    matrix: np.ndarray | None,
    voxel: np.ndarray | None,
    encoded: Space,
    from_header: bool,
) -> str:
    """From the strongest evidence to the weakest."""
    for sizes in (matrix, encoded.matrix):
        if sizes is not None and extent.ends_at(np.array(sizes) / 2):
            return "grid"
    relative = next((name for name, edge in RELATIVE_EDGES.items() if extent.ends_at(edge)), None)
    if relative and math.isclose(extent.peak, RELATIVE_EDGES[relative], rel_tol=0.01):
        return relative
    # Long spirals may be sampled very finely, but then they reach far.
    is_dense = extent.step <= MAX_GRID_STEP and (extent.step > MIN_GRID_STEP or extent.peak > 16)
    could_be_grid = extent.peak > 1.05 * math.pi and (is_dense or not extent.is_smooth)
    for name, edge in PHYSICAL_EDGES.items():
        if voxel is None or not extent.ends_at(edge / voxel):
            continue
        if from_header or not could_be_grid:
            return name
        if matrix is not None:
            raise InputError(
                f"The trajectory reaches {extent.peak:.4g}. That is the edge for these voxels in "
                f"{MEANINGS[name]}, but it could as well be {MEANINGS['grid']} of another matrix. "
                f"Set dataset.units={name} or dataset.units=grid."
            )
    if relative:
        return relative
    if could_be_grid or (1.5 < extent.peak < MIN_PER_M_PEAK and extent.step > 0.2):
        return "grid"
    if extent.peak >= MIN_PER_M_PEAK and extent.step < MAX_PER_M_STEP:
        return "per_m"
    if matrix is None and extent.peak < MIN_PER_M_PEAK:
        return "unknown"
    raise InputError(
        f"The trajectory reaches {extent.peak:.4g} in steps of {extent.step:.3g}, which fits no "
        "usual unit for this matrix. If its coordinates are not absurd, set dataset.units to one "
        f"of {', '.join(UNITS)}."
    )


def _crop(image: Space, encoded: Space) -> np.ndarray | None:
    """(D,) the image's field of view over the encoded one."""
    for part, whole in ((image.fov_mm, encoded.fov_mm), (image.matrix, encoded.matrix)):
        if part and whole:
            return np.divide(part, whole)
    return None


def _grid_scales(extent: Extent, image: Space, encoded: Space) -> np.ndarray:
    scales = np.ones(len(extent.peaks))
    crop = _crop(image, encoded)
    if crop is not None and image.matrix and encoded.matrix:
        misses = [np.abs(np.log(2 * extent.peaks / s.matrix)) for s in (encoded, image) if s.matrix]
        is_encoded = (misses[0] < misses[1]) | ~extent.swept
        if extent.swept.sum() == 1:
            # Equal matrices mean interpolation, or a header that kept the field of view of an
            # oversampling that is gone. Believed, the latter makes the readout the coarser axis.
            resolved = crop * encoded.matrix / image.matrix
            is_fine = resolved > resolved[~extent.swept][0] / 1.5
            is_encoded |= (misses[0] == misses[1]) & is_fine
        scales = np.where(is_encoded, crop, 1)
        # Radial headers often state the readout's oversampling along x alone.
        overshoots = extent.swept & (2 * scales * extent.peaks > 1.3 * np.array(image.matrix))
        scales = np.where(overshoots, scales[0], scales)
    is_fine = ~extent.swept & (extent.spacings < 0.45)  # partitions given as ±0.5
    return np.divide(scales, extent.spacings, out=scales, where=is_fine)


def _relative_sizes(extent: Extent, image: Space, encoded: Space, notes: list[str]) -> np.ndarray:
    """(D,) the cycles per field of view that lie between the two edges."""
    matrix, swept = np.array(image.matrix, float), extent.swept
    crop = _crop(image, encoded)
    if crop is not None and encoded.matrix:
        sizes = crop * encoded.matrix
        shares = (sizes / matrix)[swept]
        # Radial headers often give the samples and the spokes as the encoded matrix.
        is_sound = np.ptp(shares) < 0.05 and shares.max() < 1.05
        return np.where(is_sound | ~swept, sizes, matrix)
    shares, peaks = (extent.peaks / matrix)[swept], extent.peaks[swept]
    if np.ptp(shares) < 0.03 * shares.max() and np.ptp(peaks) > 0.06 * peaks.max():
        notes.append("Its reach follows the matrix's shape, so the longest axis scales them all.")
        return np.where(swept, matrix[swept].max(), matrix)
    return matrix


def _scales_from_spacing(
    extent: Extent, edge: float | None, step: float, notes: list[str]
) -> np.ndarray:
    """`extent.step` is the gap that sets the field of view, and `step` that along a readout."""
    if not extent.is_smooth:
        raise InputError(
            "The trajectory's unit does not give the image size, and its samples are too scattered "
            "to judge it by. Set dataset.matrix."
        )
    field = "the widest that the samples along a readout support, with any oversampling"
    if step != extent.step:
        field = (
            f"the one that holds the body: {step / extent.step:.2g} times what the samples along a "
            "readout would give, since the readouts are curved"
        )
    notes.append(f"The file gives no image size, so the field of view is {field} (dataset.matrix).")
    scale = 1 / extent.step if edge is None else round(edge / extent.step) / edge
    scales = np.full(len(extent.peaks), scale)
    return np.divide(1, extent.spacings, out=scales, where=~extent.swept)
