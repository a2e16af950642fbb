"""The records of an ISMRMRD file, read in slabs and by field name."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from mocoexp.data.readers.common import limits
from mocoexp.data.readers.common.stored import open_hdf5
from mocoexp.errors import InputError

NOISE, CALIBRATION_ONLY, CALIBRATION_AND_IMAGE, REVERSED = 19, 20, 21, 22
NOT_IMAGE = (NOISE, 23, 24, 26, 27, 28, 29, 30, 31)
COMPRESSED = (53, 54, 55, 56)
MAX_RECORDS = 10**8
MAX_SLAB_RECORDS = 4096


def flagged(heads: np.ndarray, *flags: int) -> np.ndarray:
    return heads["flags"].astype(np.uint64) & np.uint64(sum(1 << flag - 1 for flag in flags)) != 0


def kept_lengths(heads: np.ndarray) -> np.ndarray:
    return heads["number_of_samples"].astype(int) - heads["discard_pre"] - heads["discard_post"]


def record_slabs(dataset: h5py.Dataset) -> Iterator[np.ndarray]:
    """Whole records. Asking HDF5 for some fields is no quicker, and leaks the others' memory."""
    start, length = 0, 16
    while start < len(dataset):
        records = dataset[start : start + length]
        yield records
        start += length
        largest = max(values.nbytes for values in records["data"]) or 1
        length = int(np.clip(limits.SLAB_BYTES // largest, 1, min(8 * length, MAX_SLAB_RECORDS)))


def read_index(dataset: h5py.Dataset, path: Path) -> tuple[np.ndarray, list[np.ndarray]]:
    """Every record's head and flat trajectory, after checking its lengths against its head."""
    if dataset.ndim != 1 or not 0 < len(dataset) <= MAX_RECORDS:
        raise InputError(
            f"{path} claims {dataset.size:,} acquisitions; it needs 1 to {MAX_RECORDS:,}. "
            "Export the scan again."
        )
    heads: list[np.ndarray] = []
    trajectories: list[np.ndarray] = []
    for records in record_slabs(dataset):
        head = records["head"].copy()
        if flagged(head, *COMPRESSED).any():
            raise InputError(
                f"{path} holds compressed acquisitions. Export it without compression."
            )
        n_samples = head["number_of_samples"].astype(int)
        held = np.array([values.nbytes // values.real.itemsize for values in records["data"]])
        wrong = held != 2 * n_samples * head["active_channels"]
        wrong |= [len(values) for values in records["traj"]] != n_samples * head[
            "trajectory_dimensions"
        ]
        wrong |= kept_lengths(head) <= 0
        wrong &= flagged(head, NOISE) | ~flagged(head, *NOT_IMAGE)
        if wrong.any():
            raise InputError(
                f"Acquisition {len(trajectories) + wrong.argmax()} of {path} is empty, or its "
                "sizes disagree with its header. The file is damaged: export the scan again."
            )
        heads.append(head)
        trajectories += list(records["traj"])
    return np.concatenate(heads), trajectories


def samples_of(record_data: np.ndarray, n_coils: int) -> np.ndarray:
    """(coils, samples) complex64, with the samples to discard still in it."""
    if record_data.dtype.kind != "c":
        record_data = record_data.astype(np.float32, copy=False).view(np.complex64)
    return record_data.reshape(n_coils, -1)


@dataclass(frozen=True)
class RecordReadouts:
    """records: (readouts,) each one's place in the file. firsts: its first sample that is kept."""

    path: Path
    location: str
    records: np.ndarray
    firsts: np.ndarray
    n_coils: int
    n_samples: int

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.n_coils, len(self.records), self.n_samples

    def read(self, start: int, stop: int) -> np.ndarray:
        records, firsts = self.records[start:stop], self.firsts[start:stop].tolist()
        values = np.empty((self.n_coils, len(records), self.n_samples), np.complex64)
        order = np.argsort(records)
        with limits.refusing_damage(self.path), open_hdf5(self.path) as file:
            dataset = file[self.location]
            for offset in range(0, len(order), MAX_SLAB_RECORDS):
                rows = order[offset : offset + MAX_SLAB_RECORDS]
                wanted = records[rows]
                if wanted[-1] - wanted[0] < 4 * len(wanted):
                    slab = dataset[wanted[0] : wanted[-1] + 1]["data"][wanted - wanted[0]]
                else:
                    slab = dataset[wanted]["data"]
                for row, data in zip(rows.tolist(), slab, strict=True):
                    kept = slice(firsts[row], firsts[row] + self.n_samples)
                    values[:, row] = samples_of(data, self.n_coils)[:, kept]
        return values
