"""ISMRMRD (MRD) files in HDF5."""

from __future__ import annotations

from pathlib import Path

import h5py
import numpy as np

from mocoexp.data.readers.common import limits
from mocoexp.data.readers.common.options import Options, pick
from mocoexp.data.readers.common.raw import Raw
from mocoexp.data.readers.common.stored import open_hdf5
from mocoexp.data.readers.common.timing import mean_interval
from mocoexp.data.readers.formats import mrd_records
from mocoexp.data.readers.formats.arrays import load_trajectory, with_partitions
from mocoexp.data.readers.formats.catalogue import Catalogue, mrd_groups
from mocoexp.data.readers.formats.mrd_header import Header, parse_header
from mocoexp.data.readers.formats.mrd_records import RecordReadouts, flagged, kept_lengths
from mocoexp.errors import InputError

MILLISECOND, SIEMENS_TICK_S = 1e-3, 2.5e-3
RESPIRATION_WAVEFORM = 2
MAX_NOISE_RECORDS = 1024


def read_mrd(path: Path, catalogue: Catalogue, options: Options, notes: list[str]) -> Raw:
    with limits.refusing_damage(path), open_hdf5(path) as file:
        group = file[_group_name(file, path, options, notes)]
        everything, trajectories = mrd_records.read_index(group["data"], path)
        records = _image_records(everything, path, options, notes)
        heads = everything[records]
        xml = np.ravel(group["xml"][()])[0] if "xml" in group else ""
        header = parse_header(xml, int(heads["encoding_space_ref"][0]))
        n_coils, n_samples, _ = (
            _shared(values, name, path)
            for name, values in (
                ("coils", heads["active_channels"]),
                ("samples", kept_lengths(heads)),
                ("trajectory components", heads["trajectory_dimensions"]),
            )
        )
        firsts = heads["discard_pre"].astype(int)
        kspace = RecordReadouts(path, group["data"].name, records, firsts, n_coils, n_samples)
        raw = Raw(kspace, np.empty(0), image=header.image, encoded=header.encoded)
        if options.trajectory:
            raw.trajectory = _given_trajectory(catalogue, options.trajectory, kspace, notes)
        elif heads["trajectory_dimensions"][0]:
            shape = (len(records), n_samples, heads["trajectory_dimensions"][0])
            raw.trajectory = np.empty(shape, np.float32)
            for row, (record, first) in enumerate(zip(records, firsts, strict=True)):
                raw.trajectory[row] = trajectories[record].reshape(-1, shape[2])[first:][:n_samples]
        else:
            raw.trajectory, raw.units = _cartesian(heads, header, n_samples, path, notes), "grid"
        del trajectories
        _add_partitions(raw, heads, header, options, notes)
        if options.noise is None:
            raw.noise = _noise(group["data"], everything, heads[0])
        tick_s = _add_times(raw, everything, records, header, options, notes)
        if options.belt is None and "waveforms" in group:
            raw.belt = _respiration(group["waveforms"], heads, tick_s, notes)
        _add_position(raw, heads[0])
        counts = np.bincount(repetitions := heads["idx"]["repetition"].astype(int))
        is_in_turn = np.all(np.diff(repetitions) >= 0) and np.ptp(counts) == 0
        raw.n_frames = len(counts) if is_in_turn and 1 < len(counts) < len(records) else None
    return raw


def _group_name(file: h5py.File, path: Path, options: Options, notes: list[str]) -> str:
    names = mrd_groups(file)
    name = options.kspace or (names[0] if len(names) == 1 else "dataset")
    if name not in names:
        raise InputError(f"{path} holds the scans {', '.join(names)}. Name one in dataset.kspace.")
    if len(names) > 1:
        notes.append(f"Of the scans {', '.join(names)}, {name} is read (dataset.kspace).")
    return name


def _image_records(heads: np.ndarray, path: Path, options: Options, notes: list[str]) -> np.ndarray:
    """The records of one slice and one encode, in time order."""
    is_image = ~flagged(heads, *mrd_records.NOT_IMAGE)
    is_image &= ~flagged(heads, mrd_records.CALIBRATION_ONLY) | flagged(
        heads, mrd_records.CALIBRATION_AND_IMAGE
    )
    records = np.flatnonzero(is_image)
    if len(records) == 0:
        raise InputError(f"{path} holds only noise, navigator or calibration acquisitions.")
    if n_other := len(heads) - len(records):
        notes.append(
            f"{n_other:,} noise, dummy, navigator or calibration records are not image data."
        )
    counters = heads["idx"]
    encodes = heads["encoding_space_ref"].astype(np.int64) << 32
    encodes += (counters["set"].astype(np.int64) << 16) + counters["contrast"]
    for key, labels in (("encode", encodes), ("slice", counters["slice"])):
        kinds = np.unique(labels[records])
        chosen = kinds[pick(key, getattr(options, key), len(kinds), notes)]
        records = records[labels[records] == chosen]
    stamps = heads["acquisition_time_stamp"][records].astype(np.int64)
    if np.count_nonzero(np.diff(stamps) < 0) > 1:  # One step back is the clock passing midnight.
        records = records[np.lexsort((heads["scan_counter"][records], stamps))]
        notes.append("The records are not stored in time order, and are sorted by their stamps.")
    return records


def _shared(values: np.ndarray, name: str, path: Path) -> int:
    if np.ptp(values):
        raise InputError(
            f"The image acquisitions of {path} disagree: they have from {values.min()} to "
            f"{values.max()} {name}. Flag those that are not image data, or save them apart."
        )
    return int(values[0])


def _given_trajectory(
    catalogue: Catalogue, choice: str, kspace: RecordReadouts, notes: list[str]
) -> np.ndarray:
    stored = catalogue.chosen("trajectory", choice)
    points = np.squeeze(load_trajectory([stored], notes))
    for candidate in (points, points.T, np.swapaxes(points, 0, 1) if points.ndim > 1 else points):
        if candidate.shape[:-1] == kspace.shape[1:] and candidate.shape[-1] <= 4:
            return np.ascontiguousarray(candidate)
    raise InputError(
        f"The sizes of the trajectory {stored} disagree with the file's {kspace.shape[1]} readouts "
        f"of {kspace.shape[2]} samples. Save it as (readouts, samples, components)."
    )


def _from_centre(heads: np.ndarray, header: Header, step: int) -> np.ndarray:
    counter = heads["idx"][f"kspace_encode_step_{step}"].astype(np.float32)
    centre = header.centres[step - 1]
    if not centre:
        centre = header.encoded.matrix[step] // 2 if header.encoded.matrix else 0
    return counter - (centre or (counter.max() + 1) // 2)


def _cartesian(
    heads: np.ndarray, header: Header, n_samples: int, path: Path, notes: list[str]
) -> np.ndarray:
    if header.trajectory != "cartesian":
        raise InputError(
            f"{path} is a {header.trajectory or 'non-Cartesian'} scan, but stores no trajectory. "
            "Name a file that holds one in dataset.trajectory."
        )
    notes.append(
        "The Cartesian trajectory is made from the records' counters (dataset.trajectory)."
    )
    lengths = heads["number_of_samples"].astype(int)[:, None]
    places = np.arange(n_samples) + heads["discard_pre"][:, None]
    places = np.where(flagged(heads, mrd_records.REVERSED)[:, None], lengths - 1 - places, places)
    centres = heads["center_sample"][:, None]
    kx = places - np.where(centres > 0, centres, lengths // 2)
    return np.stack(np.broadcast_arrays(kx, _from_centre(heads, header, 1)[:, None]), -1).astype(
        "f4"
    )


def _add_partitions(
    raw: Raw, heads: np.ndarray, header: Header, options: Options, notes: list[str]
) -> None:
    """Give a stack of stars or spirals the kz that only its partition counter holds."""
    points = raw.trajectory
    if not np.ptp(heads["idx"]["kspace_encode_step_2"]):
        return
    third = points[..., 2:3]
    is_weight = points.shape[2] == 3 and third.min() >= 0 and np.ptp(third, axis=1).any()
    if third.any() and not is_weight:
        return
    if is_weight and options.weights is None:
        raw.weights = third[..., 0].copy()
    raw.trajectory = with_partitions(points[..., :2], _from_centre(heads, header, 2))
    notes.append("kz is taken from the partition counter (dataset.trajectory).")


def _noise(dataset: h5py.Dataset, heads: np.ndarray, image_head: np.void) -> np.ndarray | None:
    n_coils, parts = int(image_head["active_channels"]), []
    usable = flagged(heads, mrd_records.NOISE) & (heads["active_channels"] == n_coils)
    for record in np.flatnonzero(usable)[:MAX_NOISE_RECORDS]:
        head = heads[record]
        values = mrd_records.samples_of(dataset[record]["data"], n_coils)
        values = values[:, head["discard_pre"] : values.shape[1] - int(head["discard_post"])]
        own, wanted = float(head["sample_time_us"]), float(image_head["sample_time_us"])
        parts.append(values * ((own / wanted) ** 0.5 if own > 0 and wanted > 0 else 1))
    return np.concatenate(parts, 1) if parts else None


def _add_times(
    raw: Raw,
    heads: np.ndarray,
    records: np.ndarray,
    header: Header,
    options: Options,
    notes: list[str],
) -> float:
    """Set the time between readouts and since the heart's trigger; return the stamps' unit."""
    steps = np.diff(heads["acquisition_time_stamp"][records].astype(np.int64)).clip(0)
    ticks = np.concatenate([[0], np.cumsum(steps)])
    tick_s = SIEMENS_TICK_S if "siemens" in header.vendor else MILLISECOND
    raw.tr_s, source = header.tr_s, "by the header's TR"
    if steps.any():
        # Navigators and other slices take their turns, so a readout may come every few TRs.
        turns = (1, np.ptp(records) / (len(records) - 1))
        fits = [
            unit
            for unit in (tick_s, MILLISECOND, SIEMENS_TICK_S)
            for count in turns
            if header.tr_s and abs(steps.mean() * unit / (count * header.tr_s) - 1) < 0.1
        ]
        tick_s = fits[0] if fits else tick_s
        stamped = mean_interval(ticks * tick_s, notes) or 0
        if header.tr_s and not fits:
            source += f", though the time stamps, {steps.mean():.4g} ticks apart, disagree"
        elif not header.tr_s or abs(stamped - header.tr_s) * len(steps) > 2 * tick_s:
            raw.tr_s, source = stamped, f"by time stamps taken as ticks of {1000 * tick_s:g} ms"
    if raw.tr_s and options.tr_s is None:
        notes.append(f"Readouts are {1000 * raw.tr_s:.4g} ms apart, {source} (dataset.tr_s).")
    since_trigger = heads["physiology_time_stamp"][records, 0]
    raw.ecg_s = since_trigger * tick_s if np.ptp(since_trigger) else None
    return tick_s


def _respiration(
    waveforms: h5py.Dataset, heads: np.ndarray, tick_s: float, notes: list[str]
) -> np.ndarray | None:
    times, values = [], []
    if len(waveforms) > mrd_records.MAX_RECORDS:
        raise InputError("The file's waveforms are damaged. Set dataset.belt=false.")
    for records in mrd_records.record_slabs(waveforms):
        for record in records[records["head"]["waveform_id"] == RESPIRATION_WAVEFORM]:
            head = record["head"]
            values.append(record["data"][: head["number_of_samples"]].astype(float))
            offsets_s = np.arange(len(values[-1])) * 1e-6 * float(head["sample_time_us"])
            times.append(int(head["time_stamp"]) * tick_s + offsets_s)
    if not sum(map(len, times)):
        return None
    time_s, readout_s = np.concatenate(times), heads["acquisition_time_stamp"] * tick_s
    slack_s = 0.02 * np.ptp(readout_s) + 0.1
    if time_s.min() > readout_s.min() + slack_s or time_s.max() < readout_s.max() - slack_s:
        notes.append(
            "The respiration waveform does not cover the scan, and is unused (dataset.belt)."
        )
        return None
    order = np.argsort(time_s)
    return np.interp(readout_s, time_s[order], np.concatenate(values)[order])


def _add_position(raw: Raw, head: np.void) -> None:
    directions = np.array([head[name] for name in ("read_dir", "phase_dir", "slice_dir")], float)
    if np.isfinite(directions).all() and np.allclose(
        directions @ directions.T, np.eye(3), atol=1e-2
    ):
        raw.directions = directions
    if np.isfinite(head["position"]).all():
        raw.centre_mm = tuple(head["position"].tolist())
