"""From what any reader hands over to a `Scan`. Every guess is stated, with its key."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from mocoexp.data.readers.common import limits
from mocoexp.data.readers.common.notes import Notes
from mocoexp.data.readers.common.options import Options
from mocoexp.data.readers.common.raw import Raw, Space
from mocoexp.data.readers.common.signal import check_signal
from mocoexp.data.readers.formats.catalogue import Catalogue
from mocoexp.data.readers.inference import extras
from mocoexp.data.readers.inference.breathing import read_belt
from mocoexp.data.readers.inference.components import choose_components
from mocoexp.data.readers.inference.conventions import follow_conventions
from mocoexp.data.readers.inference.gaps import gap_that_matters
from mocoexp.data.readers.inference.header import PLAUSIBLE_FOV_MM, settle_grids
from mocoexp.data.readers.inference.units import Extent, encoded_matrix, to_grid_units
from mocoexp.data.readers.inference.weights import check_weights, full_weights
from mocoexp.data.scan import CalibrationLines, Scan
from mocoexp.errors import InputError

Number = TypeVar("Number", int, float)
Matrix = tuple[int, ...]


def infer_scan(raw: Raw, catalogue: Catalogue, options: Options, notes: Notes) -> Scan:
    n_coils, n_readouts, _ = raw.kspace.shape
    components = choose_components(raw, options, notes)
    asked = _per_axis("matrix", options.matrix, components)
    voxel_mm = _per_axis("voxel_mm", options.voxel_mm, components)
    voxel_mm = voxel_mm and tuple(map(float, voxel_mm))
    if asked and options.components is None and _is_reversed(raw, asked):
        components, raw.trajectory = components[::-1], raw.trajectory[..., ::-1].copy()
        notes.append("The axes are reversed, to fit the given matrix (dataset.components).")
    weights = None if raw.weights is None else check_weights(raw.weights)
    kspace = check_signal(raw.kspace, raw.trajectory, weights, notes)

    found = raw.extras | {
        role: catalogue.chosen(role, choice)
        for role in ("maps", "noise", "truth")
        if (choice := getattr(options, role))
    }
    units = options.units or raw.units
    image, encoded = settle_grids(raw, components, units, asked, voxel_mm, notes)
    if raw.fov_is_fixed and image.fov_mm and voxel_mm and not asked:
        asked = tuple(
            max(2, round(mm / size)) for mm, size in zip(image.fov_mm, voxel_mm, strict=True)
        )
    maps = truth = None
    known, source = asked or image.matrix, "as given" if asked else "from the file"
    if "truth" in found:
        truth = extras.read_truth(found["truth"], len(components), known, notes)
        if not known:
            known, source = truth.images.shape[1:], "from the truth"
    if "maps" in found:
        maps = extras.read_maps(found["maps"], n_coils, len(components), known, notes)
    if known:
        limits.check_matrix(known)

    fov_mm, scales = to_grid_units(
        raw.trajectory,
        units,
        Space(image.matrix or known or (None if maps is None else maps.shape[1:]), image.fov_mm),
        encoded,
        None if image.matrix and asked not in (None, image.matrix) else voxel_mm,
        image.matrix is not None,
        partial(gap_that_matters, kspace, raw.trajectory),
        notes,
    )
    extent = Extent.of(raw.trajectory)
    wider = encoded_matrix(known, image, encoded, extent) if known else None
    if wider and (truth is not None or (maps is not None and _spans(maps.shape[1:], known or ()))):
        wider = None
        notes.append(
            "The truth or the maps span the reconstructed field of view, so the oversampling "
            "beyond it is not fitted."
        )
    if maps is not None:
        _check_maps(maps.shape[1:], wider or known or extent.matrix())
        if not known and extent.ends_at(np.array(maps.shape[1:]) / 2):
            known, source = maps.shape[1:], "from the maps"
    matrix = known or extent.matrix()
    limits.check_matrix(matrix)
    notes.append(
        f"The matrix is {list(matrix)}, {source if known else 'to hold the trajectory'} "
        "(dataset.matrix)."
    )
    is_stated = not asked and raw.units == "grid" and not raw.header_is_loose
    _doubt_the_matrix(extent, matrix, bool(asked), is_stated, notes)
    if voxel_mm is None and fov_mm is not None:
        voxel_mm = tuple(length / size for length, size in zip(fov_mm, matrix, strict=True))
        sizes = " × ".join(f"{size:.4g}" for size in voxel_mm)
        notes.append(f"The field of view makes voxels of {sizes} mm (dataset.voxel_mm).")

    noise = extras.read_noise(found["noise"], n_coils) if "noise" in found else raw.noise
    if noise is not None:
        noise = extras.check_noise(noise, n_coils, kspace.exponent, notes)
    tr_s = options.tr_s or raw.tr_s
    tr_s = tr_s and tr_s * raw.time_scale
    belt = read_belt(raw, catalogue, options, tr_s, notes)
    weights, weights_are_marks = _settle_weights(weights, raw, options, notes)
    if wider:
        zoom = np.divide(wider, matrix).astype(np.float32)
        raw.trajectory *= zoom
        scales = scales * zoom
        notes.append(
            f"The fit spans the encoded field of view, {list(wider)}, and its oversampling is "
            "cropped from the result. The analysis counts voxels on the whole of it."
        )
    calibration = raw.calibration
    if calibration is not None:
        points = calibration.trajectory[..., components] * scales.astype(np.float32)
        calibration = CalibrationLines(
            replace(kspace, source=calibration.kspace, weights=None), points
        )
    directions = None
    if raw.directions is not None and max(components) < len(raw.directions):
        directions = tuple(tuple(raw.directions[i].tolist()) for i in components)
    n_true = 0 if truth is None else len(truth.images)
    scan = Scan(
        kspace,
        raw.trajectory,
        wider or tuple(matrix),
        matrix_is_fixed=bool(known) or maps is not None or (raw.fov_is_fixed and bool(fov_mm)),
        weights=weights,
        n_frames=n_true if 1 < n_true <= n_readouts else raw.n_frames,
        tr_s=tr_s,
        voxel_mm=voxel_mm,
        directions=directions,
        centre_mm=raw.centre_mm,
        maps=maps,
        noise=noise,
        belt=belt,
        ecg_s=raw.ecg_s,
        states=raw.states,
        truth=truth,
        calibration=calibration,
        weights_are_marks=weights_are_marks,
        recon_matrix=tuple(matrix) if wider else None,
        slice_mm=_slice_thickness(raw, options, components),
    )
    _doubt_skipped_lines(scan, extent, notes)
    scan = follow_conventions(scan, raw, options, extent.swept.sum() > 1, notes)
    return replace(scan, notes=tuple(notes), warnings=tuple(notes.warnings))


def _settle_weights(
    stored: np.ndarray | None, raw: Raw, options: Options, notes: Notes
) -> tuple[np.ndarray | None, bool]:
    """The scan's weights, and whether they only mark its unused samples."""
    if raw.unused is not None and stored is not None:
        stored = stored * ~raw.unused
    kind = options.weights_are or raw.weights_are
    weights = full_weights(stored, raw.trajectory, kind, options.weights_are is not None, notes)
    if weights is not None:
        return weights, False
    if stored is not None and not stored.all():
        return (stored > 0).astype(np.float32), True
    if raw.unused is not None:
        return np.broadcast_to(~raw.unused, raw.kspace.shape[1:]).astype(np.float32), True
    return None, False


def _per_axis(
    key: str, values: Number | tuple[Number, ...] | None, components: tuple[int, ...]
) -> tuple[Number, ...] | None:
    """One value an image axis. A 2D scan may be given a third, for the component left out."""
    if values is None:
        return None
    values = values if isinstance(values, tuple) else (values,)
    if len(values) == 1:
        values = values * len(components)
    if len(values) > len(components):
        if key == "voxel_mm":
            return tuple(values[i] for i in sorted(components)) if max(components) < 3 else None
        values = tuple(size for size in values if size != 1)
    if len(values) != len(components) or (key == "matrix" and min(values) < 2):
        raise InputError(
            f"dataset.{key}={list(values)}, but the trajectory is {len(components)}D. Give a size "
            "for each axis" + ", of at least 2." * (key == "matrix") + "." * (key != "matrix")
        )
    return values


def _is_reversed(raw: Raw, matrix: Matrix) -> bool:
    """Whether the given matrix is the trajectory's own, but back to front."""
    own = np.array(Extent.of(raw.trajectory).matrix())

    def fits(sizes: Matrix) -> bool:
        return bool(np.all(np.abs(own - sizes) <= 2 + 0.02 * own))

    if fits(matrix) or not fits(matrix[::-1]):
        return False
    if not raw.order_is_custom:
        order = list(range(len(matrix)))
        raise InputError(
            f"dataset.matrix={list(matrix)}, but the trajectory spans {own.tolist()}, its reverse. "
            f"Reverse the matrix, or the axes with dataset.components={order[::-1]}; "
            f"dataset.components={order} keeps both as they are."
        )
    return True


def _slice_thickness(raw: Raw, options: Options, components: tuple[int, ...]) -> float | None:
    """Of a 2D scan: the size along the component left out, as given or else by the header."""
    if len(components) != 2 or max(components) > 2:
        return None
    across = 3 - sum(components)
    if isinstance(options.voxel_mm, tuple) and len(options.voxel_mm) == 3:
        return float(options.voxel_mm[across])
    fov_mm = raw.image.fov_mm or ()
    is_plausible = len(fov_mm) == 3 and PLAUSIBLE_FOV_MM[0] <= fov_mm[components[0]]
    return fov_mm[across] if is_plausible and 0 < fov_mm[across] <= PLAUSIBLE_FOV_MM[1] else None


def _spans(own: Matrix, matrix: Matrix) -> bool:
    """Maps may be finer or coarser than the image, but they must have its proportions."""
    expected = np.multiply(matrix, max(own) / max(matrix))
    return bool(np.all(np.abs(expected - own) <= 2 + 0.04 * expected))


def _check_maps(own: Matrix, matrix: Matrix) -> None:
    if not _spans(own, matrix):
        raise InputError(
            f"The sizes of the maps, {list(own)}, disagree with the matrix {list(matrix)}. They "
            "have another axis order or field of view. Check dataset.maps, or set "
            "dataset.maps=false to have them estimated."
        )


def _doubt_skipped_lines(scan: Scan, extent: Extent, notes: Notes) -> None:
    """Warn of a Cartesian axis that is undersampled even at the centre of k-space."""
    for axis in np.flatnonzero(~extent.swept):
        levels = np.unique(scan.trajectory[:, 0, axis])
        central = np.sort(levels[np.argsort(np.abs(levels))[:4]])
        if len(central) < 4 or np.diff(central).min() < 1.5:
            continue
        seen = f"The lines along image axis {axis} lie {np.diff(central).min():.2g} cycles apart"
        if scan.calibration is None and scan.maps is None:
            notes.warn(
                f"{seen}, and no calibration lines fill the gaps, so the image will fold over. If "
                "the scan is accelerated, give dataset.maps. If not, check dataset.matrix."
            )
        else:
            notes.warn(
                f"{seen}, so only the coil maps can unfold the image, and a strong regulariser "
                "leaves a ghost. With cg_sense, set regulariser.image.weight=0.001 and "
                "stage.least_squares.epochs=30."
            )
        return


def _doubt_the_matrix(
    extent: Extent, matrix: Matrix, is_asked: bool, is_stated: bool, notes: Notes
) -> None:
    """is_stated: the file gives both the matrix and the unit."""
    shares, spanned = 2 * extent.peaks / matrix, list(extent.matrix())
    cure = "Check dataset.matrix and dataset.units."
    if np.any(extent.peaks > np.array(matrix) / 2 * 1.05 + 1):
        seen = (
            f"The trajectory spans {spanned}; samples beyond the matrix {list(matrix)} are left "
            "out, which lowers the resolution and keeps the field of view"
        )
        if is_asked or shares.max() < 1.3:
            notes.append(f"{seen} (dataset.matrix, dataset.units).")
        else:
            notes.warn(f"{seen}. That matrix may be a placeholder. {cure}")
    if shares.max() < 0.7 and is_stated:
        notes.append(f"The scan resolves {spanned}, and is interpolated (dataset.matrix).")
    elif shares.max() < 0.7:
        notes.warn(
            f"The trajectory spans only {spanned}, so the image is interpolated. The matrix is too "
            f"large, or the unit is wrong. {cure}"
        )
    if extent.is_smooth and extent.step > 1.5 and not extent.is_curved:
        notes.warn(
            f"Samples lie {extent.step:.2g} cycles apart along a readout, so the field of view is "
            f"wider than they support. The matrix is too large, or the unit is wrong. {cure}"
        )
