"""From what any reader hands over to a `Scan`. Every guess is stated, with its key."""

from __future__ import annotations

from typing import TypeVar

import numpy as np

from mocoexp.data.readers.common import limits
from mocoexp.data.readers.common.options import Options
from mocoexp.data.readers.common.raw import Raw, Space
from mocoexp.data.readers.common.signal import check_signal
from mocoexp.data.readers.formats.catalogue import Catalogue
from mocoexp.data.readers.inference import extras
from mocoexp.data.readers.inference.breathing import read_belt
from mocoexp.data.readers.inference.components import choose_components
from mocoexp.data.readers.inference.units import Extent, to_grid_units
from mocoexp.data.readers.inference.weights import check_weights, full_weights
from mocoexp.data.scan import Scan
from mocoexp.errors import InputError

Number = TypeVar("Number", int, float)
Matrix = tuple[int, ...]


def infer_scan(raw: Raw, catalogue: Catalogue, options: Options, notes: list[str]) -> Scan:
    n_coils, n_readouts, _ = raw.kspace.shape
    components = choose_components(raw, options, notes)
    asked = _per_axis("matrix", options.matrix, components)
    voxel_mm = _per_axis("voxel_mm", options.voxel_mm, components)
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
    image = raw.image.along(components)
    maps = truth = None
    known, source = asked or image.matrix, "as given" if asked else "from the header"
    if "truth" in found:
        truth = extras.read_truth(found["truth"], len(components), known, notes)
        if not known:
            known, source = truth.images.shape[1:], "from the truth"
    if "maps" in found:
        maps = extras.read_maps(found["maps"], n_coils, len(components), known, notes)
    if known:
        limits.check_matrix(known)

    fov_mm = to_grid_units(
        raw.trajectory,
        options.units or raw.units,
        Space(image.matrix or known or (None if maps is None else maps.shape[1:]), image.fov_mm),
        raw.encoded.along(components),
        None if image.matrix and asked not in (None, image.matrix) else voxel_mm,
        image.matrix is not None,
        notes,
    )
    extent = Extent.of(raw.trajectory)
    if maps is not None:
        _check_maps(maps.shape[1:], known or extent.matrix())
        if not known and extent.ends_at(np.array(maps.shape[1:]) / 2):
            known, source = maps.shape[1:], "from the maps"
    matrix = known or extent.matrix()
    limits.check_matrix(matrix)
    notes.append(
        f"The matrix is {list(matrix)}, {source if known else 'to hold the trajectory'} "
        "(dataset.matrix)."
    )
    notes += _doubts(extent, matrix)
    if voxel_mm is None and fov_mm is not None:
        voxel_mm = tuple(length / size for length, size in zip(fov_mm, matrix, strict=True))
        sizes = " × ".join(f"{size:.4g}" for size in voxel_mm)
        notes.append(f"The field of view makes voxels of {sizes} mm (dataset.voxel_mm).")

    noise = extras.read_noise(found["noise"], n_coils) if "noise" in found else raw.noise
    if noise is not None:
        noise = extras.check_noise(noise, n_coils, kspace.exponent, notes)
    tr_s = options.tr_s or raw.tr_s
    belt = read_belt(raw, catalogue, options, tr_s, notes)
    weights = full_weights(weights, raw.trajectory, options.weights_are or raw.weights_are, notes)
    directions = None
    if raw.directions is not None and max(components) < len(raw.directions):
        directions = tuple(tuple(raw.directions[i].tolist()) for i in components)
    n_true = 0 if truth is None else len(truth.images)
    return Scan(
        kspace,
        raw.trajectory,
        tuple(matrix),
        matrix_is_fixed=bool(known) or maps is not None,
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
        notes=tuple(notes),
    )


def _per_axis(
    key: str, values: tuple[Number, ...] | None, components: tuple[int, ...]
) -> tuple[Number, ...] | None:
    """One value an image axis. A 2D scan may be given a third, for the component left out."""
    if values is None:
        return None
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


def _check_maps(own: Matrix, matrix: Matrix) -> None:
    """Maps may be finer or coarser than the image, but they must span its field of view."""
    expected = np.multiply(matrix, max(own) / max(matrix))
    if np.any(np.abs(expected - own) > 2 + 0.04 * expected):
        raise InputError(
            f"The sizes of the maps, {list(own)}, disagree with the matrix {list(matrix)}. They "
            "have another axis order or field of view. Check dataset.maps, or set "
            "dataset.maps=false to have them estimated."
        )


def _doubts(extent: Extent, matrix: Matrix) -> list[str]:
    shares = 2 * extent.peaks / matrix
    doubts = []
    if np.any(extent.peaks > np.array(matrix) / 2 * 1.05 + 1):
        doubts.append(
            f"The trajectory spans {list(extent.matrix())}; samples beyond the matrix are left "
            "out, which lowers the resolution and keeps the field of view (dataset.matrix, "
            "dataset.units)."
        )
    if shares.max() < 0.7:
        doubts.append(
            f"Warning: the trajectory spans only {list(extent.matrix())}, so the image is "
            "interpolated (dataset.matrix, dataset.units)."
        )
    if extent.is_smooth and extent.step > 1.5:
        doubts.append(
            f"Warning: samples lie {extent.step:.2g} cycles apart along a readout, so the field of "
            "view is wider than they support (dataset.matrix, dataset.units)."
        )
    return doubts
