"""Raw data in the project's conventions, whatever file it came from."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np


class Readouts(Protocol):
    """K-space that may live on disk: (coils, readouts, samples), readouts in time order."""

    @property
    def shape(self) -> tuple[int, int, int]: ...

    def read(self, start: int, stop: int) -> np.ndarray:
        """Readouts start to stop as a fresh complex64 array, (coils, stop - start, samples)."""
        ...


@dataclass(frozen=True)
class ArrayReadouts:
    """Readouts held by an array of shape (coils, readouts, samples)."""

    array: np.ndarray

    @property
    def shape(self) -> tuple[int, int, int]:
        n_coils, n_readouts, n_samples = self.array.shape
        return n_coils, n_readouts, n_samples

    def read(self, start: int, stop: int) -> np.ndarray:
        return np.array(self.array[:, start:stop], np.complex64)


@dataclass(frozen=True)
class CalibrationLines:
    """Readouts that serve the coil maps alone, since their contrast may not be the image's.

    trajectory: (readouts, samples, D) float32, in the units of the scan's own.
    """

    kspace: Readouts
    trajectory: np.ndarray


@dataclass(frozen=True)
class Truth:
    """What a simulation knows. It scores a finished run, and no stage ever sees it.

    images: (frames, *matrix) magnitudes, each the mean over its frame.
    tracks: (frames, D, points), the voxel index of tissue points at the middle of each frame.
    breathing: (readouts,), larger when breathed in.
    heart_hz: the heart rate.
    regions: name to (centre, size) of a box, in mm from the centre voxel along the image axes.
    lung_tracks: as `tracks`, of points well inside the lungs.
    lung_expansion: (frames, points), the volume of the tissue at each, over its volume at rest.
    in_defect: (points,), True for those in a part that does not fill.
    lung_voxels: (frames,), the volume of the lungs.
    tissues, tissue_tracks: the names of the tissues that take up contrast, and (frames, tissues, D,
        points) as `tracks`, of points well inside each.
    baseline_frames: how many frames pass before any contrast arrives.
    lesions_mm, lesion_paths: each lesion's diameter, and (frames, D, lesions), its centre's track.
    """

    images: np.ndarray
    tracks: np.ndarray | None = None
    breathing: np.ndarray | None = None
    heart_hz: float | None = None
    regions: dict[str, tuple[tuple[float, ...], tuple[float, ...]]] = field(default_factory=dict)
    lung_tracks: np.ndarray | None = None
    lung_expansion: np.ndarray | None = None
    in_defect: np.ndarray | None = None
    lung_voxels: np.ndarray | None = None
    tissues: tuple[str, ...] = ()
    tissue_tracks: np.ndarray | None = None
    baseline_frames: int = 1
    lesions_mm: tuple[float, ...] = ()
    lesion_paths: np.ndarray | None = None


@dataclass(frozen=True)
class Scan:
    """One acquisition.

    kspace: (coils, readouts, samples); of a scale whose squares are safe in float32.
    trajectory: (readouts, samples, D) float32, in cycles per field of view; component i goes
        with image axis i.
    matrix: the image size that the trajectory's field of view is meant for.
    matrix_is_fixed: the user, a header or supplied maps chose the matrix, so the automatic field
        of view leaves it alone.
    weights: (readouts, samples) full density weights of any scale; zero marks an unused sample.
    n_frames: the frame count that the source suggests.
    tr_s: time from one readout to the next.
    voxel_mm, directions, centre_mm: as in `Geometry`.
    maps: (coils, *matrix) supplied coil sensitivities.
    noise: (coils, samples) from a noise scan, at the dwell time of the readouts.
    belt: (readouts,) breathing trace. ecg_s: (readouts,) time since the last heart trigger.
    states: (readouts,) the bin of each readout in a set that was saved binned. Such a set has
        lost its time order.
    notes: one sentence for each thing that the reader inferred, with the key that overrides it.
    warnings: what may make the picture wrong: what was seen, its likely cause, and the cure.
    calibration: a separate calibration scan, as accelerated Cartesian scans have.
    weights_are_marks: `weights` only mark the unused samples; the density is still to be computed.
    recon_matrix, slice_mm: as in `Geometry`.
    """

    kspace: Readouts
    trajectory: np.ndarray
    matrix: tuple[int, ...]
    matrix_is_fixed: bool = False
    weights: np.ndarray | None = None
    n_frames: int | None = None
    tr_s: float | None = None
    voxel_mm: tuple[float, ...] | None = None
    directions: tuple[tuple[float, ...], ...] | None = None
    centre_mm: tuple[float, ...] = (0.0, 0.0, 0.0)
    maps: np.ndarray | None = None
    noise: np.ndarray | None = None
    belt: np.ndarray | None = None
    ecg_s: np.ndarray | None = None
    states: np.ndarray | None = None
    truth: Truth | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    calibration: CalibrationLines | None = None
    weights_are_marks: bool = False
    recon_matrix: tuple[int, ...] | None = None
    slice_mm: float | None = None
