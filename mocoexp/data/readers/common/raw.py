"""What a reader hands over: arrays with known axes, still in the file's own units."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from mocoexp.data.readers.common.stored import Stored
from mocoexp.data.scan import CalibrationLines, Readouts


@dataclass(frozen=True)
class Space:
    """A header's grid, with an entry for each trajectory component. Either part may be unknown."""

    matrix: tuple[int, ...] | None = None
    fov_mm: tuple[float, ...] | None = None

    def along(self, components: tuple[int, ...]) -> Space:
        """The entries of the components kept; a part that lacks one of them is unknown."""
        matrix, fov_mm = (
            tuple(part[i] for i in components) if part and max(components) < len(part) else None
            for part in (self.matrix, self.fov_mm)
        )
        return Space(
            tuple(map(int, matrix)) if matrix and min(matrix) > 1 else None,
            fov_mm if fov_mm and min(fov_mm) > 0 else None,
        )


@dataclass
class Raw:
    """Fields are those of `Scan`, but for these.

    kspace: reads in the file's own precision and scale.
    trajectory: (readouts, samples, components), in any unit; the inference may change it in place.
    units, weights_are: as the keys of those names, where the format fixes them.
    order_is_custom: the components have names (x, y, z), so their order is only a custom.
    image, encoded: the header's grids: the image wanted, and the one with oversampling.
    directions: a row for each component.
    extras: the maps, noise, belt and truth that were found by their usual names.
    header_is_loose: the trajectory is not the file's own, so its header may not be meant for it.
    says_cartesian: the header says so of a stored trajectory.
    fov_is_fixed: the field of view was prescribed, though the matrix was not.
    sign_is_known: `directions` allow for the vendor's sign in the exponent.
    time_scale: the time that a readout stands for in its frame, over `tr_s`. It is below 1 where
        frames are padded, or gathered from several heartbeats.
    dwell_us: the time between samples; 0 if unknown.
    unused: (readouts, 1 or samples) True for padding, and for what was not sampled.
    """

    kspace: Readouts
    trajectory: np.ndarray
    weights: np.ndarray | None = None
    units: str | None = None
    weights_are: str | None = None
    order_is_custom: bool = False
    image: Space = Space()
    encoded: Space = Space()
    n_frames: int | None = None
    tr_s: float | None = None
    directions: np.ndarray | None = None
    centre_mm: tuple[float, ...] = (0.0, 0.0, 0.0)
    noise: np.ndarray | None = None
    belt: np.ndarray | None = None
    ecg_s: np.ndarray | None = None
    states: np.ndarray | None = None
    extras: dict[str, Stored] = field(default_factory=dict)
    calibration: CalibrationLines | None = None
    header_is_loose: bool = False
    says_cartesian: bool = False
    fov_is_fixed: bool = False
    is_siemens: bool = False
    sign_is_known: bool = False
    time_scale: float = 1.0
    dwell_us: float = 0.0
    unused: np.ndarray | None = None
