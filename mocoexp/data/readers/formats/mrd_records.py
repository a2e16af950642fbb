"""The records of an ISMRMRD file, read in slabs and by field name."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from mocoexp.data.readers.common import limits
from mocoexp.data.readers.common.records import (
    MAX_RECORDS,
    NOISE,
    NOT_IMAGE,
    flagged,
    kept_lengths,
)
from mocoexp.data.readers.common.stored import open_hdf5
from mocoexp.errors import InputError

COMPRESSED = (53, 54, 55, 56)
MAX_SLAB_RECORDS = 4096


def record_slabs(dataset: h5py.Dataset) -> Iterator[np.ndarray]:
    """Whole records. Asking HDF5 for some fields is no quicker, and leaks the others' memory."""
    start, length = 0, 16
    while start < len(dataset):
        records = dataset[start : start + length]
        yield records
        start += length
        largest = max(values.nbytes for values in records["data"]) or 1
        length = int(np.clip(limits.SLAB_BYTES // largest, 1, min(8 * length, MAX_SLAB_RECORDS)))


def read_index(dataset: h5py.Dataset, path: Path) -> tuple[np.ndarray, list[np.ndarray | None]]:
    """Every record's head and trajectory, after checking its lengths against its head."""
    if dataset.ndim != 1 or not 0 < len(dataset) <= MAX_RECORDS:
        raise InputError(
            f"{path} claims {dataset.size:,} acquisitions; it needs 1 to {MAX_RECORDS:,}. "
            "Export the scan again."
        )
    heads: list[np.ndarray] = []
    paths: list[np.ndarray | None] = []
    for records in record_slabs(dataset):
        head = records["head"].copy()
        if flagged(head, *COMPRESSED).any():
            raise InputError(
                f"{path} holds compressed acquisitions. Export it without compression."
            )
        n_samples, n_components = (
            head[name].astype(int) for name in ("number_of_samples", "trajectory_dimensions")
        )
        held = np.array([values.nbytes // values.real.itemsize for values in records["data"]])
        wrong = held != 2 * n_samples * head["active_channels"]
        wrong |= [len(values) for values in records["traj"]] != n_samples * n_components
        wrong |= (kept_lengths(head) <= 0) | (held == 0)
        if (fatal := wrong & (flagged(head, NOISE) | ~flagged(head, *NOT_IMAGE))).any():
            raise InputError(
                f"Acquisition {len(paths) + fatal.argmax()} of {path} is empty, or its "
                "sizes disagree with its header. The file is damaged: export the scan again."
            )
        heads.append(head)
        layouts = np.stack([n_components * ~wrong, head["discard_pre"], kept_lengths(head)], 1)
        paths += [
            flat.reshape(-1, width)[first : first + length] if width else None
            for flat, (width, first, length) in zip(records["traj"], layouts.tolist(), strict=True)
        ]
    return np.concatenate(heads), paths


@dataclass(frozen=True)
class MrdSamples:
    """n_coils: (records,)."""

    path: Path
    location: str
    n_coils: np.ndarray

    def fetch(self, records: np.ndarray) -> Iterator[np.ndarray]:
        with limits.refusing_damage(self.path), open_hdf5(self.path) as file:
            dataset = file[self.location]
            for offset in range(0, len(records), MAX_SLAB_RECORDS):
                wanted = records[offset : offset + MAX_SLAB_RECORDS]
                if wanted[-1] - wanted[0] < 4 * len(wanted):
                    slab = dataset[wanted[0] : wanted[-1] + 1]["data"][wanted - wanted[0]]
                else:
                    slab = dataset[wanted]["data"]
                for values, n_coils in zip(slab, self.n_coils[wanted].tolist(), strict=True):
                    if values.dtype.kind != "c":
                        values = values.astype(np.float32, copy=False).view(np.complex64)
                    yield values.reshape(n_coils, -1)
