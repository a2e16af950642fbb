"""ISMRMRD (MRD) files in HDF5."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import h5py
import numpy as np

from mocoexp.data.readers.common import limits
from mocoexp.data.readers.common.records import HEAD, MAX_RECORDS, NOISE, Records, flagged
from mocoexp.data.readers.common.stored import open_hdf5
from mocoexp.data.readers.formats.catalogue import mrd_groups
from mocoexp.data.readers.formats.mrd_header import parse_header
from mocoexp.data.readers.formats.mrd_records import MrdSamples, read_index, record_slabs
from mocoexp.errors import InputError

RESPIRATION_WAVEFORM = 2


def open_mrd(path: Path, name: str) -> Records:
    """The records of the group `name`."""
    with limits.refusing_damage(path), open_hdf5(path) as file:
        group = file[name]
        stored, paths = read_index(group["data"], path)
        heads = np.zeros(len(stored), HEAD)
        for whole, own in ((stored, heads), (stored["idx"], heads["idx"])):
            for field in {*(own.dtype.names or ())} & {*(whole.dtype.names or ())} - {"idx"}:
                own[field] = whole[field]
        xml = np.ravel(group["xml"][()])[0] if "xml" in group else ""
        parse_header(xml)
        samples = MrdSamples(path, group["data"].name, heads["active_channels"])
    header_of, respiration = partial(parse_header, xml), partial(_respiration, path, name)
    return Records(path, heads, header_of, samples, paths, respiration)


def sort_groups(path: Path) -> tuple[list[str], list[str]]:
    """The names of the groups that hold a scan, and of those that hold a noise scan."""
    with limits.refusing_damage(path), open_hdf5(path) as file:
        names = mrd_groups(file)
        noisy = [name for name in names if len(names) > 1 and _is_noise_scan(file[name]["data"])]
    return [name for name in names if name not in noisy], noisy


def scan_group(path: Path, choice: str | None, noise_is_chosen: bool, notes: list[str]) -> str:
    scans, noise_scans = sort_groups(path)
    names = scans + noise_scans
    name = choice or (scans[0] if len(scans) == 1 else "dataset")
    if name not in names:
        raise InputError(f"{path} holds the scans {', '.join(names)}. Name one in dataset.kspace.")
    if len(names) > 1:
        notes.append(f"Of the scans {', '.join(names)}, {name} is read (dataset.kspace).")
    if noise_scans and not noise_is_chosen:
        notes.append(f"To whiten with the file's noise scan, set dataset.noise={noise_scans[0]}.")
    return name


def _is_noise_scan(dataset: h5py.Dataset) -> bool:
    """Whether most of its records are noise, judged by a few."""
    if dataset.ndim != 1 or not len(dataset):
        return False
    heads = dataset[:: max(1, len(dataset) // 16)]["head"]
    return bool(flagged(heads, NOISE).mean() > 0.5)


def _respiration(path: Path, name: str, tick_s: float) -> tuple[np.ndarray, np.ndarray] | None:
    times, values = [], []
    with limits.refusing_damage(path), open_hdf5(path) as file:
        if (waveforms := file[name].get("waveforms")) is None:
            return None
        if len(waveforms) > MAX_RECORDS:
            raise InputError("The file's waveforms are damaged. Set dataset.belt=false.")
        for records in record_slabs(waveforms):
            for record in records[records["head"]["waveform_id"] == RESPIRATION_WAVEFORM]:
                head = record["head"]
                values.append(record["data"][: head["number_of_samples"]].astype(float))
                offsets_s = np.arange(len(values[-1])) * 1e-6 * float(head["sample_time_us"])
                times.append(int(head["time_stamp"]) * tick_s + offsets_s)
    return (np.concatenate(times), np.concatenate(values)) if sum(map(len, times)) else None
