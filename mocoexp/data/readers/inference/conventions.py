"""What no file says reliably: the sign in the Fourier transform, and an offset left unapplied."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mocoexp.data.readers.common.options import Options
from mocoexp.data.readers.common.raw import Raw
from mocoexp.data.scan import CalibrationLines, Readouts, Scan
from mocoexp.errors import InputError

SMALL_OFFSET_MM = 2.0


@dataclass(frozen=True)
class AdjustedReadouts:
    """`source`, perhaps conjugated, with what lies at `shift` (D,) fields of view at the centre."""

    source: Readouts
    trajectory: np.ndarray
    conjugate: bool
    shift: np.ndarray

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.source.shape

    def read(self, start: int, stop: int) -> np.ndarray:
        values = self.source.read(start, stop)
        if self.conjugate:
            np.conjugate(values, values)
        if self.shift.any():
            # Positive, since the forward transform has exp(-2 pi i k.x).
            values *= np.exp(2j * np.pi * (self.trajectory[start:stop] @ self.shift))
        return values


def follow_conventions(
    scan: Scan, raw: Raw, options: Options, is_round: bool, notes: list[str]
) -> Scan:
    """Apply dataset.conjugate and dataset.shift_mm, or say when one of them may be needed."""
    conjugate, n_axes = bool(options.conjugate), len(scan.matrix)
    if conjugate:
        notes.append("The samples are conjugated, which mirrors every axis (dataset.conjugate).")
        maps, noise = (None if part is None else part.conj() for part in (scan.maps, scan.noise))
        scan = replace(scan, maps=maps, noise=noise)
    elif raw.is_siemens and options.conjugate is None:
        is_allowed_for = raw.sign_is_known and scan.directions is not None
        notes.append(
            "Siemens data have the opposite sign in the exponent. "
            + (
                "The orientation allows for that; dataset.conjugate=true mirrors the image too."
                if is_allowed_for
                else "If the image is mirrored along every axis, set dataset.conjugate=true."
            )
        )
    directions = np.eye(3)[:n_axes] if scan.directions is None else np.array(scan.directions)
    offset_mm = directions @ scan.centre_mm
    shift = np.zeros(n_axes)
    if options.shift_mm is not None:
        shift_mm = np.array(options.shift_mm[:n_axes], float)
        shift = shift_mm / _field_of_view(scan, options.shift_mm)
        # An offset that the header states has moved the centre already.
        is_stated = np.abs(shift_mm - offset_mm) <= SMALL_OFFSET_MM + 0.05 * np.abs(offset_mm)
        is_stated &= np.abs(offset_mm) > SMALL_OFFSET_MM
        centre_mm = scan.centre_mm + np.where(is_stated, 0, shift_mm) @ directions
        scan = replace(scan, centre_mm=tuple(centre_mm.tolist()))
        notes.append(
            f"What lay at {_listed(shift_mm)} mm is moved to the centre (dataset.shift_mm)."
        )
    elif is_round and np.abs(offset_mm).max() > SMALL_OFFSET_MM:
        notes.append(
            "The scan was placed off the magnet's centre, and sequences that are not Cartesian "
            "often leave that shift to the reconstruction. If the body is off centre, set "
            f"dataset.shift_mm={_listed(offset_mm)}."
        )
    if not conjugate and not shift.any():
        return scan
    lines = scan.calibration
    if lines is not None:
        adjusted = AdjustedReadouts(lines.kspace, lines.trajectory, conjugate, shift)
        lines = CalibrationLines(adjusted, lines.trajectory)
    kspace = AdjustedReadouts(scan.kspace, scan.trajectory, conjugate, shift)
    return replace(scan, kspace=kspace, calibration=lines)


def _field_of_view(scan: Scan, shift_mm: tuple[float, ...]) -> np.ndarray:
    n_axes = len(scan.matrix)
    if len(shift_mm) < n_axes or any(shift_mm[n_axes:]):
        raise InputError(
            f"dataset.shift_mm={list(shift_mm)}, but the scan is {n_axes}D. Give one distance for "
            "each image axis."
        )
    if scan.voxel_mm is None:
        raise InputError("dataset.shift_mm needs the voxel size. Give dataset.voxel_mm too.")
    return np.multiply(scan.matrix, scan.voxel_mm)


def _listed(distances_mm: np.ndarray) -> str:
    return f"[{','.join(f'{round(value, 1) or 0:g}' for value in distances_mm.tolist())}]"
