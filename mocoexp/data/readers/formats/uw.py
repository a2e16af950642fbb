"""UW-Madison's MRI_Raw.h5, whose readouts are not stored in time order."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np

from mocoexp.data.readers.common import limits
from mocoexp.data.readers.common.axes import readout_length
from mocoexp.data.readers.common.notes import Notes
from mocoexp.data.readers.common.options import Options, pick
from mocoexp.data.readers.common.raw import Raw, Space
from mocoexp.data.readers.common.stored import InHdf5, Mapped, as_numbers, holds_numbers, open_hdf5
from mocoexp.data.readers.common.timing import mean_interval
from mocoexp.data.readers.formats.numpy_files import temporary_file
from mocoexp.errors import InputError

PLAUSIBLE_FOV_MM = (20, 1000)
LONGEST_HEARTBEAT_S = 10


@dataclass(frozen=True, eq=False)
class Coil:
    """One coil's samples, whose rows can be read in any order."""

    stored: InHdf5
    offset: int | None

    @cached_property
    def mapped(self) -> Mapped:
        stored = self.stored
        if self.offset is not None:
            layout = (stored.shape, stored.dtype, stored.files[0], self.offset)
            return Mapped(stored.name, stored.files, *layout)
        # Scattered rows would unpack every chunk again for each slab, so unpack them once.
        values, spill = stored.load(), temporary_file(stored)
        spill.write(np.ascontiguousarray(values).data)
        spill.flush()
        return Mapped(stored.name, stored.files, stored.shape, values.dtype, spill)


@dataclass(frozen=True)
class SortedReadouts:
    """`order` holds the stored row of each readout."""

    coils: tuple[Coil, ...]
    order: np.ndarray
    n_samples: int

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.coils), len(self.order), self.n_samples

    def read(self, start: int, stop: int) -> np.ndarray:
        rows = self.order[start:stop]
        with limits.refusing_damage(self.coils[0].stored.files[0]):
            tables = (coil.mapped.mapping().reshape(-1, self.n_samples) for coil in self.coils)
            return np.stack([as_numbers(np.asarray(table[rows])) for table in tables])


def read_uw(path: Path, options: Options, notes: Notes) -> Raw:
    with limits.refusing_damage(path), open_hdf5(path) as file:
        group = file["Kdata"]
        n_encodes = next(e for e in itertools.count() if f"KData_E{e}_C0" not in group)
        if n_encodes == 0:
            raise InputError(f"{path} has no Kdata/KData_E0_C0, so it holds no k-space.")
        encode = pick("encode", options.encode, n_encodes, notes)
        coils = _coils(group, encode, path)
        shape = coils[0].stored.shape

        def per_sample(name: str) -> np.ndarray:
            stored = _dataset(group, f"{name}_E{encode}", path)
            if stored.size != math.prod(shape):
                raise InputError(f"The sizes of {stored} and {coils[0].stored} disagree in {path}.")
            return stored.load().real.ravel()

        # The file's own Python readers stack z, y, x, and so do the .npy sets made from it.
        names = [name for name in ("KZ", "KY", "KX") if name != "KZ" or f"KZ_E{encode}" in group]
        points: np.ndarray = np.zeros((math.prod(shape), 3), np.float32)
        for column, name in enumerate(names, 3 - len(names)):
            points[:, column] = per_sample(name)
        is_flat = max(shape) == len(points)
        n_samples = readout_length(points, options.samples, notes) if is_flat else shape[-1]
        points = points.reshape(-1, n_samples, 3)
        gating = {
            name: _gating(file, name, encode, points.shape[:2], path)
            for name in ("time", "resp", "ecg")
        }
        rows = np.arange(len(points))
        in_image_space = len(shape) == 3 and _attribute(group, "dft_neededZ") == 0
        n_slices = shape[0] if in_image_space else 1
        rows = rows.reshape(n_slices, -1)[pick("slice", options.slice, n_slices, notes)]
        if in_image_space or np.ptp(points[..., 0]) < 1e-3:
            points[..., 0] = 0
        times, tr_s = gating["time"], None
        if times is None:
            notes.warn(
                "The file has no readout times, so its stored order is taken for time, which it "
                "seldom is. Export the scan again with its Gating group."
            )
        else:
            rows = rows[np.argsort(times[rows], kind="stable")]
            notes.append(
                "Readouts are sorted by their times, and the axes are z, y, x (dataset.components)."
            )
            tr_s = mean_interval(times[rows], notes)
            if tr_s and options.tr_s is None:
                notes.append(
                    f"Readouts are {1000 * tr_s:.4g} ms apart, by their times (dataset.tr_s)."
                )

        raw = Raw(SortedReadouts(coils, rows, n_samples), points[rows], tr_s=tr_s)
        raw.order_is_custom = True
        if options.weights is None and f"KW_E{encode}" in group:
            raw.weights = per_sample("KW").reshape(-1, n_samples)[rows]
            raw.weights_are = "full" if np.ptp(raw.weights) else None
        if options.noise is None and "Noise" in group:
            raw.extras["noise"] = _dataset(group, "Noise", path)
        if options.belt is None and gating["resp"] is not None:
            raw.belt = gating["resp"][rows]
        if (ecg := gating["ecg"]) is not None:
            is_ms = np.median(np.abs(ecg)) > LONGEST_HEARTBEAT_S
            raw.ecg_s = ecg[rows] / (1000 if is_ms else 1)
            notes.append(f"ECG times are read as {'milliseconds' if is_ms else 'seconds'}.")
        fov_mm = [_attribute(group, f"fov{axis}") or 0 for axis in "zyx"]
        low, high = PLAUSIBLE_FOV_MM
        raw.image = Space(fov_mm=tuple(size if low < size < high else 0 for size in fov_mm))
    return raw


def _dataset(group: h5py.Group, name: str, path: Path) -> InHdf5:
    dataset = group.get(name)
    if (
        not isinstance(dataset, h5py.Dataset)
        or not holds_numbers(dataset.dtype)
        or not dataset.size
    ):
        raise InputError(f"{path} lacks the array {group.name}/{name}. Export the scan again.")
    stored = InHdf5.of(dataset, path)
    limits.check_held(f"{stored} in {path}", stored.n_bytes, stored.held_bytes)
    limits.check_size(f"{stored} in {path}", stored.n_bytes)
    return stored


def _coils(group: h5py.Group, encode: int, path: Path) -> tuple[Coil, ...]:
    prefix = f"KData_E{encode}_C"
    count = sum(name.startswith(prefix) for name in group)
    claimed = _attribute(group, "Num_Coils") or 0
    if claimed > count:
        raise InputError(f"{path} claims {claimed:g} coils and holds {count}. Export it again.")
    stored = [_dataset(group, f"{prefix}{coil}", path) for coil in range(count)]
    for coil in stored:
        if coil.shape != stored[0].shape or not coil.is_complex:
            raise InputError(
                f"{coil} in {path} is not complex, or its sizes disagree with coil 0's."
            )
    return tuple(Coil(coil, group.file[coil.location].id.get_offset()) for coil in stored)


def _attribute(group: h5py.Group, name: str) -> float | None:
    value = np.ravel(group.attrs.get(name, []))
    return float(value[0]) if value.size and value.dtype.kind in "fiub" else None


def _gating(
    file: h5py.File, name: str, encode: int, shape: tuple[int, ...], path: Path
) -> np.ndarray | None:
    """(stored readouts,), from either layout; None if absent or never changing."""
    group, (n_readouts, n_samples) = file.get("Gating", {}), shape
    is_newer = f"{name.upper()}_E{encode}" in group
    location = f"{name.upper()}_E{encode}" if is_newer else name
    if location not in group or not group[location].size:
        return None
    stored = _dataset(group, location, path)
    values = stored.load().real.astype(float).ravel()
    if is_newer and values.size == n_readouts * n_samples:
        values = values[::n_samples]
    elif not is_newer and values.size % n_readouts == 0:
        values = values[encode * n_readouts :][:n_readouts]
    if values.size != n_readouts or not np.isfinite(values).all():
        if name != "time":
            return None
        raise InputError(
            f"The times {stored} in {path} hold NaN, or their sizes disagree with its {n_readouts} "
            "readouts, so the scan cannot be put in time order. Export it again."
        )
    return values if np.ptp(values) else None
