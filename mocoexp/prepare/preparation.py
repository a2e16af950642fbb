"""From a raw scan to an `Acquisition`, without ever holding its k-space."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import torch

from mocoexp.constraints import ArgumentsOf, Count, Length, NonNegative, Range, checked
from mocoexp.data.geometry import Geometry
from mocoexp.data.scan import Scan
from mocoexp.errors import InputError
from mocoexp.operators.sense.coil_maps import CoilMaps
from mocoexp.prepare.acquisition import FORMAT_VERSION, Acquisition
from mocoexp.prepare.calibration.calibrator import Calibrator, Corrections
from mocoexp.prepare.calibration.checks import oversized_matrix
from mocoexp.prepare.calibration.dropouts import find_dropouts
from mocoexp.prepare.coils import coil_mixture
from mocoexp.prepare.density import (
    Coverage,
    area_factor,
    choose_weights,
    find_coverage,
)
from mocoexp.prepare.field_of_view import SCOUT_K_MAX, fit_matrix, widest_field
from mocoexp.prepare.jsense import jsense
from mocoexp.prepare.kspace_files import KspaceFiles
from mocoexp.prepare.raw_heldout import write_raw_heldout
from mocoexp.prepare.reference_lines import reference_centre
from mocoexp.prepare.rows import chunks, write_rows
from mocoexp.prepare.timing import choose_fitted, choose_frames, other_half

MAX_SCOUT_VOXELS = 2**18
Backend = Literal[
    "auto", "torch", "one_fft", "per_coil", "finufft", "torch_one_fft", "torch_per_coil", "sigpy"
]
Delay = Annotated[float, Range(-32, 32)]


@checked("prepare")
def prepare(
    scan: Scan,
    folder: str | Path,
    *,
    frames: int | None = None,
    frame_s: float | None = None,
    holdout: float = 0.0,
    seed: int = 0,
    whiten: bool = True,
    max_coils: Count = 20,
    auto_fov: bool = True,
    fov_threshold: Annotated[float, Range(0.001, 0.45)] = 0.04,
    supplied_weights: bool = True,
    supplied_maps: bool = True,
    calibration_width: Annotated[int, Range(4)] = 24,
    jsense_options: Annotated[Mapping[str, Any], ArgumentsOf(jsense)] | None = None,
    backend: Backend = "auto",
    memory_gb: NonNegative = 1.0,
    calibrate: bool = True,
    correct: Annotated[Mapping[str, bool], ArgumentsOf(Corrections)] | None = None,
    delays: Delay | Annotated[Sequence[Delay], Length(1, 3)] | None = None,
    half: Literal[0, 1] | None = None,
) -> Acquisition:
    """Write the prepared scan to `folder` and open it. See conf/prepare/default.yaml."""
    folder = Path(folder).absolute()
    n_frames, tr_s, notes = choose_frames(scan, frames, frame_s)
    _, n_readouts, n_samples = scan.kspace.shape
    fitted = choose_fitted(n_readouts, holdout, seed)
    mixture, coil_notes = coil_mixture(scan, fitted, whiten, max_coils)
    coverage = find_coverage(scan.trajectory)
    weights, weight_notes = choose_weights(scan, coverage, supplied_weights)
    folder.mkdir(parents=True, exist_ok=True)
    files = KspaceFiles(folder, scan, mixture, fitted)
    lost = find_dropouts(
        files.powers, scan.trajectory, weights.max(1) > 0, fitted, coverage, n_frames, calibrate
    )
    if calibrate and lost.coils:
        mixture, coil_notes = coil_mixture(scan, fitted, whiten, max_coils, lost.coils)
        files = KspaceFiles(folder, scan, mixture, fitted)
    measured = _without_readouts(scan, lost.is_empty) if lost.is_empty.any() else scan
    if calibrate and measured is not scan:
        weights, _ = choose_weights(measured, coverage, supplied_weights)
    notes += coil_notes + weight_notes + lost.notes
    weights *= _area(weights * fitted[:, None], scan.trajectory, coverage)

    wanted = Corrections(**(correct or {})).chosen() if calibrate else set()
    if scan.noise is not None or not whiten:
        wanted -= {"noise"}
    calibrator = Calibrator(scan, files, weights, coverage, wanted)
    calibrator.correct_readouts(delays)

    matrix = tuple(int(n) for n in scan.matrix)
    if auto_fov and not scan.matrix_is_fixed and len(coverage.round_axes) > 1:
        half_widths = [SCOUT_K_MAX] * len(matrix)
        centre = files.centre(calibrator.trajectory, calibrator.fitted_weights, half_widths)
        widest = widest_field(scan.trajectory, coverage)
        matrix = fit_matrix(*centre, matrix, widest, coverage.round_axes, fov_threshold)
        if matrix != tuple(scan.matrix):
            notes.append(
                f"The field of view was fitted to the body: matrix {list(scan.matrix)} became "
                f"{list(matrix)} at the same voxel size (prepare.auto_fov or dataset.matrix)."
            )
    zoom = (np.array(matrix) / scan.matrix).astype(np.float32)
    calibrator.correct_signal(zoom, matrix)

    if supplied_maps and scan.maps is not None:
        maps = CoilMaps.from_dense(torch.from_numpy(np.tensordot(mixture, scan.maps, 1)))
    elif len(mixture) == 1:
        maps = CoilMaps.uniform(len(matrix))
    else:
        options = {"calibration_width": calibration_width, **(jsense_options or {})}
        maps = _estimate_maps(calibrator, mixture, zoom, matrix, calibration_width, options)
    maps = calibrator.whiten(maps)
    np.savez(folder / "maps.npz", **maps.to_arrays())  # type: ignore[arg-type]
    np.savez(folder / "pictures.npz", **calibrator.pictures)  # type: ignore[arg-type]
    parts = (calibrator.trajectory[rows] * zoom for rows in chunks(n_readouts, 12 * n_samples))
    write_rows(folder / "trajectory.npy", scan.trajectory.shape, np.float32, parts)
    weights = calibrator.weights
    weights *= zoom.prod()
    _write_weights(folder, scan, weights, fitted)
    if not fitted.all():
        write_raw_heldout(folder, measured, files, coverage)

    geometry = Geometry(
        matrix=matrix,
        n_frames=n_frames,
        voxel_mm=scan.voxel_mm,
        frame_s=None if tr_s is None else n_readouts / n_frames * tr_s,
        reach=_k_max(coverage, zoom, matrix),
        directions=scan.directions,
        centre_mm=scan.centre_mm,
        recon_matrix=scan.recon_matrix and tuple(map(min, scan.recon_matrix, matrix)),
        slice_mm=scan.slice_mm,
    )
    too_large = oversized_matrix(coverage.extent * zoom, matrix)
    facts = {
        "version": FORMAT_VERSION,
        "geometry": geometry.to_plain(),
        "shape": [len(mixture), n_readouts, n_samples],
        "tr_s": tr_s,
        "notes": [*scan.notes, *notes, *calibrator.notes],
        "warnings": [*scan.warnings, *lost.warnings, *calibrator.warnings, *too_large],
        "corrections": calibrator.notes,
        "calibration": calibrator.figures,
        "noise_variance": calibrator.noise_variance,
        "changes_in_time": calibrator.changes_in_time,
        "backend": backend,
        "memory_gb": memory_gb,
        "scale": 1.0,
    }
    facts["scale"] = 1 / _bright_level(Acquisition(folder, facts))
    # Last, so that both halves share every estimate with the whole.
    if half is not None:
        files.hold_out(other_half(fitted, half, seed))
        _write_weights(folder, scan, 2 * weights, files.fitted)
    (folder / "acquisition.json").write_text(json.dumps(facts, default=lambda x: x.item()))
    return Acquisition.open(folder)


def _without_readouts(scan: Scan, is_unused: np.ndarray) -> Scan:
    marks = np.broadcast_to(~is_unused[:, None], scan.trajectory.shape[:2]).astype(np.float32)
    if scan.weights is None:
        return replace(scan, weights=marks, weights_are_marks=True)
    return replace(scan, weights=scan.weights * marks)


def _area(weights: np.ndarray, trajectory: np.ndarray, coverage: Coverage) -> float:
    area = area_factor(weights, trajectory, coverage)
    if not 0 < area < math.inf:
        raise InputError(
            "No sample near the centre of k-space has any weight. Check the trajectory's units, "
            "or set prepare.supplied_weights=false."
        )
    return area


def _estimate_maps(
    calibrator: Calibrator,
    mixture: np.ndarray,
    zoom: np.ndarray,
    matrix: tuple[int, ...],
    width: int,
    options: Mapping[str, Any],
) -> CoilMaps:
    """By JSENSE, from a calibration scan if there is one."""
    half_widths, lines = np.minimum(width, matrix) / 2 / zoom, calibrator.scan.calibration
    if lines is None:
        centre = calibrator.files.centre(
            calibrator.trajectory, calibrator.fitted_weights, half_widths
        )
    else:
        centre = reference_centre(lines, mixture, half_widths)
    kspace, trajectory, areas = centre
    maps = jsense(kspace, trajectory * torch.from_numpy(zoom), areas, matrix, **options)
    return calibrator.mend_maps(maps, zoom, matrix) if lines is None else maps


def _write_weights(folder: Path, scan: Scan, weights: np.ndarray, fitted: np.ndarray) -> None:
    """The weights of fitted and of held-out readouts, and the signals that go with each readout."""
    parts = (weights[rows] * fitted[rows, None] for rows in chunks(len(fitted), weights[0].nbytes))
    write_rows(folder / "weights.npy", weights.shape, np.float32, parts)
    np.save(folder / "heldout_weights.npy", weights[~fitted])
    signals = {"fitted": fitted, "belt": scan.belt, "ecg_s": scan.ecg_s, "states": scan.states}
    known = {name: signal for name, signal in signals.items() if signal is not None}
    np.savez(folder / "signals.npz", **known)  # type: ignore[arg-type]


def _k_max(coverage: Coverage, zoom: np.ndarray, matrix: Sequence[int]) -> tuple[float, ...] | None:
    if len(coverage.round_axes) < 2:
        return None
    k_max = [math.inf] * len(matrix)
    for axis in coverage.round_axes:
        extent, half = float(coverage.extent[axis] * zoom[axis]), matrix[axis] / 2
        k_max[axis] = half if abs(extent - half) < 0.01 * half else extent
    return tuple(k_max)


def _bright_level(acquisition: Acquisition) -> float:
    """The 99th percentile of the tissue in a gridded image of modest size."""
    matrix = acquisition.matrix
    fraction = min(1, (MAX_SCOUT_VOXELS / math.prod(matrix)) ** (1 / len(matrix)))
    magnitude = acquisition.at_resolution(fraction).gridded().abs().numpy()
    if not 0 < magnitude.max() < math.inf:
        raise InputError(
            "The gridded image is empty. Check that the trajectory is in cycles per field of "
            "view, and that the weights and maps are not zero."
        )
    return float(np.percentile(magnitude[magnitude >= 0.1 * magnitude.max()], 99))
