"""From a raw scan to an `Acquisition`, without ever holding its k-space."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mocoexp.data.geometry import Geometry
from mocoexp.data.scan import Scan
from mocoexp.errors import InputError
from mocoexp.operators.sense.coil_maps import CoilMaps
from mocoexp.prepare.acquisition import FORMAT_VERSION, Acquisition
from mocoexp.prepare.coils import coil_mixture, read_finite
from mocoexp.prepare.density import Coverage, area_factor, density_weights, find_coverage
from mocoexp.prepare.field_of_view import SURVEY_REACH, fit_matrix, widest_field
from mocoexp.prepare.jsense import jsense
from mocoexp.prepare.rows import chunks, read_rows, write_rows
from mocoexp.prepare.settings import require_number
from mocoexp.prepare.timing import choose_fitted, choose_frames

MOST_CENTRE_SAMPLES = 2**20
MOST_SURVEY_VOXELS = 2**18


def prepare(
    scan: Scan,
    folder: str | Path,
    *,
    frames: int | None = None,
    frame_s: float | None = None,
    holdout: float = 0.0,
    seed: int = 0,
    whiten: bool = True,
    max_coils: int = 20,
    auto_fov: bool = True,
    fov_threshold: float = 0.04,
    supplied_weights: bool = True,
    supplied_maps: bool = True,
    calibration_width: int = 24,
    jsense_options: Mapping[str, Any] | None = None,
    backend: str = "auto",
    memory_gb: float = 1.0,
) -> Acquisition:
    """Write the prepared scan to `folder` and open it. See conf/prepare/default.yaml."""
    require_number("prepare.max_coils", max_coils, 1, kind=Integral)
    require_number("prepare.fov_threshold", fov_threshold, 0.001, 0.45)
    require_number("prepare.calibration_width", calibration_width, 4, kind=Integral)
    require_number("prepare.memory_gb", memory_gb, 0)
    folder = Path(folder).absolute()
    n_frames, tr_s, notes = choose_frames(scan, frames, frame_s)
    _, n_readouts, n_samples = scan.kspace.shape
    fitted = choose_fitted(n_readouts, holdout, seed)
    mixture, coil_notes = coil_mixture(scan, fitted, whiten, max_coils)
    notes += coil_notes

    coverage = find_coverage(scan.trajectory)
    if supplied_weights and scan.weights is not None:
        weights = np.array(scan.weights, np.float32)
    else:
        weights = density_weights(scan.trajectory, coverage)
        notes.append("Density weights were computed from the trajectory.")
        if scan.weights is not None:
            weights *= scan.weights > 0
    heldout_weights = weights[~fitted]
    weights[~fitted] = 0
    area = area_factor(weights, scan.trajectory, coverage)
    if not 0 < area < math.inf:
        raise InputError(
            "No sample near the centre of k-space has any weight. Check the trajectory's units, "
            "or set prepare.supplied_weights=false."
        )
    weights *= area
    folder.mkdir(parents=True, exist_ok=True)
    _write_kspace(folder, scan, mixture, fitted)

    matrix = tuple(int(n) for n in scan.matrix)
    if auto_fov and not scan.matrix_is_fixed and len(coverage.round_axes) > 1:
        centre = _centre(folder, scan.trajectory, weights, [SURVEY_REACH] * len(matrix))
        widest = widest_field(scan.trajectory, coverage)
        matrix = fit_matrix(*centre, matrix, widest, coverage.round_axes, fov_threshold)
        if matrix != tuple(scan.matrix):
            notes.append(
                f"The field of view was fitted to the body: matrix {list(scan.matrix)} became "
                f"{list(matrix)} at the same voxel size (prepare.auto_fov or dataset.matrix)."
            )
    zoom = (np.array(matrix) / scan.matrix).astype(np.float32)
    weights *= zoom.prod()
    parts = (scan.trajectory[rows] * zoom for rows in chunks(n_readouts, 12 * n_samples))
    write_rows(folder / "trajectory.npy", scan.trajectory.shape, np.float32, parts)
    np.save(folder / "weights.npy", weights)
    np.save(folder / "heldout_weights.npy", heldout_weights * np.float32(area * zoom.prod()))

    if supplied_maps and scan.maps is not None:
        maps = CoilMaps.from_dense(torch.from_numpy(np.tensordot(mixture, scan.maps, 1)))
    elif len(mixture) == 1:
        maps = CoilMaps.uniform(len(matrix))
    else:
        half_widths = np.minimum(calibration_width, matrix) / 2 / zoom
        kspace, trajectory, areas = _centre(folder, scan.trajectory, weights, half_widths)
        options = {"calibration_width": calibration_width, **(jsense_options or {})}
        maps = jsense(kspace, trajectory * torch.from_numpy(zoom), areas, matrix, **options)
    np.savez(folder / "maps.npz", allow_pickle=False, **maps.to_arrays())
    signals = {"fitted": fitted, "belt": scan.belt, "ecg_s": scan.ecg_s, "states": scan.states}
    known = {name: signal for name, signal in signals.items() if signal is not None}
    np.savez(folder / "signals.npz", allow_pickle=False, **known)

    geometry = Geometry(
        matrix=matrix,
        n_frames=n_frames,
        voxel_mm=scan.voxel_mm,
        frame_s=None if tr_s is None else n_readouts // n_frames * tr_s,
        reach=_reach(coverage, zoom, matrix),
        directions=scan.directions,
        centre_mm=scan.centre_mm,
    )
    facts = {
        "version": FORMAT_VERSION,
        "geometry": geometry.to_plain(),
        "shape": [len(mixture), n_readouts, n_samples],
        "tr_s": tr_s,
        "notes": [*scan.notes, *notes],
        "warnings": list(scan.warnings),
        "backend": backend,
        "memory_gb": memory_gb,
        "scale": 1.0,
    }
    facts["scale"] = 1 / _bright_level(Acquisition(folder, facts))
    (folder / "acquisition.json").write_text(json.dumps(facts, default=lambda x: x.item()))
    return Acquisition.open(folder)


def _write_kspace(folder: Path, scan: Scan, mixture: np.ndarray, fitted: np.ndarray) -> None:
    """kspace.npy, (readouts, coils, samples) and zero where held out; and heldout_kspace.npy."""
    n_coils, n_readouts, n_samples = scan.kspace.shape
    is_identity = np.array_equal(mixture, np.eye(n_coils))

    def mixed(rows: slice) -> np.ndarray:
        kspace = read_finite(scan, rows)
        return (kspace if is_identity else np.tensordot(mixture, kspace, 1)).transpose(1, 0, 2)

    def fitted_part(rows: slice) -> np.ndarray:
        kspace = mixed(rows)
        kspace[~fitted[rows]] = 0
        return kspace

    def heldout_parts() -> Iterator[np.ndarray]:
        return (mixed(rows)[~fitted[rows]] for rows in runs if not fitted[rows].all())

    runs = list(chunks(n_readouts, 8 * n_coils * n_samples))
    row = (len(mixture), n_samples)
    write_rows(folder / "kspace.npy", (n_readouts, *row), np.complex64, map(fitted_part, runs))
    n_held = int((~fitted).sum())
    write_rows(folder / "heldout_kspace.npy", (n_held, *row), np.complex64, heldout_parts())


def _centre(
    folder: Path, trajectory: np.ndarray, weights: np.ndarray, half_widths: Sequence[float] | Any
) -> tuple[Tensor, Tensor, Tensor]:
    """K-space (C, M), trajectory (M, D) and weights (M,) of the fitted samples within a box.

    A long scan has more than an estimate needs, and gives a random share of its readouts.
    """
    is_inside = weights > 0
    for axis, half_width in enumerate(half_widths):
        is_inside &= np.abs(trajectory[..., axis]) < half_width
    if not is_inside.any():
        raise InputError(
            "The trajectory has no sample near the centre of k-space, so the coils cannot be "
            "calibrated. Check its units (cycles per field of view), or supply maps."
        )
    share = MOST_CENTRE_SAMPLES / is_inside.sum()
    is_inside &= np.random.default_rng(0).random((len(weights), 1)) < share
    readouts, columns = np.flatnonzero(is_inside.any(1)), np.flatnonzero(is_inside.any(0))
    span = slice(columns[0], columns[-1] + 1)
    parts = []
    for rows in chunks(len(readouts), 256 * weights.shape[1]):
        kspace = read_rows(folder / "kspace.npy", readouts[rows], slice(None), span)
        parts.append(kspace.transpose(1, 0, 2)[:, is_inside[readouts[rows], span]])
    return (
        torch.from_numpy(np.ascontiguousarray(np.concatenate(parts, 1))),
        torch.from_numpy(trajectory[is_inside].astype(np.float32)),
        torch.from_numpy(weights[is_inside]) / min(float(share), 1.0),
    )


def _reach(coverage: Coverage, zoom: np.ndarray, matrix: Sequence[int]) -> tuple[float, ...] | None:
    if len(coverage.round_axes) < 2:
        return None
    reach = [math.inf] * len(matrix)
    for axis in coverage.round_axes:
        extent, half = float(coverage.extent[axis] * zoom[axis]), matrix[axis] / 2
        reach[axis] = half if abs(extent - half) < 0.01 * half else extent
    return tuple(reach)


def _bright_level(acquisition: Acquisition) -> float:
    """The 99th percentile of the tissue in a gridded image of modest size."""
    matrix = acquisition.matrix
    fraction = min(1, (MOST_SURVEY_VOXELS / math.prod(matrix)) ** (1 / len(matrix)))
    magnitude = acquisition.at_resolution(fraction).gridded().abs().numpy()
    if not 0 < magnitude.max() < math.inf:
        raise InputError(
            "The gridded image is empty. Check that the trajectory is in cycles per field of "
            "view, and that the weights and maps are not zero."
        )
    return float(np.percentile(magnitude[magnitude >= 0.1 * magnitude.max()], 99))
