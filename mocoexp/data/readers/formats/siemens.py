"""Siemens raw files (.dat), from VB to XA, by twixtools' layouts of their blocks.

`twixtools.read_twix` reads every sample to find the next block, keeps an object for each channel,
and may never return from a damaged file. So the blocks are walked here, by their heads alone.
"""

from __future__ import annotations

import ctypes
import io
import struct
from array import array
from collections.abc import Iterator
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO, NoReturn

import numpy as np
from twixtools import hdr_def, mdh_def
from twixtools.mdb import Mdb
from twixtools.pmu import PMU
from twixtools.quat import quaternion_to_directions

from mocoexp.data.readers.common import limits, records
from mocoexp.data.readers.common.notes import Notes
from mocoexp.data.readers.common.records import CENTRE_PLACES, HEAD, LINE, PARTITION, Records
from mocoexp.data.readers.formats.siemens_protocol import parse_protocol
from mocoexp.data.readers.formats.vendors import has_measurement_table
from mocoexp.errors import InputError

MAX_PROTOCOL_BYTES = 2**26
MAX_TRAILING_BYTES = 2**20
PACKET_LAYOUTS = ("E11", "XA30", "XA61")  # a version of the software for each layout
FLAGS = {
    "NOISEADJSCAN": records.NOISE,
    "PATREFSCAN": records.CALIBRATION_ONLY,
    "PATREFANDIMASCAN": records.CALIBRATION_AND_IMAGE,
    "REFLECT": records.REVERSED,
    "RETRO_DUMMYSCAN": records.DUMMY,
    **dict.fromkeys(("RTFEEDBACK", "HPFEEDBACK", "noname60"), records.FEEDBACK),
    **dict.fromkeys(("PHASCOR", "PHASESTABSCAN", "REFPHASESTABSCAN"), records.PHASE_CORRECTION),
    **dict.fromkeys(("SLICE_ACCEL_REFSCAN", "SLICE_ACCEL_PHASCOR"), records.PHASE_CORRECTION),
}
COUNTERS = {
    "Lin": LINE,
    "Par": PARTITION,
    "Ave": "average",
    "Sli": "slice",
    "Eco": "contrast",
    "Phs": "phase",
    "Rep": "repetition",
    "Set": "set",
}
FIELDS = {
    "ScanCounter": "scan_counter",
    "TimeStamp": "acquisition_time_stamp",
    "SamplesInScan": "number_of_samples",
    "UsedChannels": "active_channels",
    "CenterCol": "center_sample",
}


class EmptyMeasurement(InputError):
    """It was cancelled, or is an adjustment that needed no data."""


@dataclass(frozen=True)
class Layout:
    """The bytes of a block: `lead` once, then for each channel `gap` and its samples."""

    head: np.dtype
    lead: int
    gap: int

    @classmethod
    def of(cls, is_newer: bool) -> Layout:
        head = np.dtype(mdh_def.Scan_header if is_newer else mdh_def.VB17_header)
        if is_newer:
            return cls(head, head.itemsize, ctypes.sizeof(mdh_def.Channel_header))
        return cls(head, 0, head.itemsize)


@dataclass(frozen=True)
class SiemensSamples:
    """offsets, n_coils, n_samples: (records,)."""

    path: Path
    layout: Layout
    offsets: np.ndarray
    n_coils: np.ndarray
    n_samples: np.ndarray

    def fetch(self, records: np.ndarray) -> Iterator[np.ndarray]:
        gap = self.layout.gap
        sizes = (part[records].tolist() for part in (self.offsets, self.n_coils, self.n_samples))
        with limits.refusing_damage(self.path), self.path.open("rb") as file:
            for offset, n_coils, n_samples in zip(*sizes, strict=True):
                file.seek(offset + self.layout.lead)
                block = np.frombuffer(file.read(n_coils * (gap + 8 * n_samples)), "<c8")
                yield block.reshape(n_coils, -1)[:, gap // 8 :]


def measurement_spans(path: Path) -> list[tuple[int, int]]:
    """Where each measurement starts and ends. Adjustments come first, and the scan last."""
    with limits.refusing_damage(path), path.open("rb") as file:
        size, start = path.stat().st_size, file.read(hdr_def.MultiRaidFileHeader.itemsize)
    if not has_measurement_table(start):
        return [(0, size)]
    limits.check_held(str(path), hdr_def.MultiRaidFileHeader.itemsize, len(start))
    table = np.frombuffer(start, hdr_def.MultiRaidFileHeader)[0]
    entries = table["entry"][: table["hdr"]["count_"]]
    offsets, lengths = entries["off_"].tolist(), entries["len_"].tolist()
    # Some programs that remove the patient's name leave the lengths at zero.
    following = [*offsets[1:], size]
    spans = [
        (at, at + n if n else end) for at, n, end in zip(offsets, lengths, following, strict=True)
    ]
    limits.check_held(str(path), max(max(span) for span in spans), size)
    return spans


def open_siemens(path: Path, span: tuple[int, int], notes: Notes) -> Records:
    """The records of one measurement."""
    with limits.refusing_damage(path), path.open("rb") as file:
        is_newer = has_measurement_table(file.read(128))
        layout = Layout.of(is_newer)
        if span[0] == span[1]:
            _refuse_empty(path)
        file.seek(span[0])
        length = int.from_bytes(file.read(4), "little")
        if not 8 <= length <= min(MAX_PROTOCOL_BYTES, span[1] - span[0]):
            _refuse(path, f"its protocol claims {length:,} bytes")
        protocol = parse_protocol(file.read(length - 4))
        blocks, offsets, signals = _walk(file, span[0] + length, span[1], layout, path, notes)
    heads = _translated(blocks)
    heads["sample_time_us"] = protocol.dwell_us
    samples = SiemensSamples(
        path, layout, offsets, heads["active_channels"], heads["number_of_samples"]
    )
    respiration = partial(_respiration, path, signals, is_newer, protocol.version, notes)
    return Records(
        path, heads, lambda _: protocol.header, samples, [None] * len(heads), respiration
    )


def _refuse_empty(path: Path) -> NoReturn:
    raise EmptyMeasurement(
        f"This measurement of {path} holds no readouts, so it was cancelled or the file is "
        "truncated. If the file holds several, choose another with dataset.measurement."
    )


def _refuse(path: Path, cause: str) -> NoReturn:
    raise InputError(f"{path} is damaged or truncated: {cause}. Copy it from the scanner again.")


def _walk(
    file: BinaryIO, at: int, end: int, layout: Layout, path: Path, notes: Notes
) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The heads of the blocks of samples, their offsets, and those of the other blocks."""
    size, heads, offsets, signals = layout.head.itemsize, bytearray(), array("q"), []
    mask_at = layout.head.fields["EvalInfoMask"][1]  # type: ignore[index]
    fields = struct.Struct(f"<Ii{mask_at - 8}xQHH")
    last, signal = (1 << mdh_def.mask_dict[name] for name in ("ACQEND", "SYNCDATA"))
    own_id = None
    while at < end:
        file.seek(at)
        if at + size > end or len(head := file.read(size)) < size:
            _refuse(path, f"it ends within the block at byte {at:,}")
        stated, identity, mask, n_samples, n_coils = fields.unpack_from(head)
        if mask & last:
            # Samples that are taken for a head have this flag half the time.
            if end - at > MAX_TRAILING_BYTES or (identity != own_id and n_samples > 64):
                _refuse(path, f"the block at byte {at:,} is out of place")
            break
        if mask & signal:
            length, is_sound = stated % 2**25, stated % 2**25 >= size
        else:
            length = layout.lead + n_coils * (layout.gap + 8 * n_samples)
            is_sound = n_samples > 0 and 0 < n_coils <= limits.MAX_COILS
        if not is_sound or at + length > end:
            _refuse(path, f"the block at byte {at:,} is empty, or runs past the end")
        if mask & signal:
            signals.append(at)
        else:
            heads += head
            offsets.append(at)
            own_id = identity
        at += length
    else:
        notes.warn(
            f"{path.name} lacks the block that ends a measurement, so the scan was stopped or the "
            "file was cut short. What it holds is read. If the scan ran to its end, copy it again."
        )
    if not offsets:
        _refuse_empty(path)
    return np.frombuffer(heads, layout.head), np.array(offsets), signals


def _translated(blocks: np.ndarray) -> np.ndarray:
    """The heads as Siemens' converter to ISMRMRD writes them."""
    heads = np.zeros(len(blocks), HEAD)
    for name, flag in FLAGS.items():
        is_set = blocks["EvalInfoMask"] & np.uint64(1 << mdh_def.mask_dict[name]) != 0
        heads["flags"][is_set] |= records.mask_of(flag)
    for theirs, ours in FIELDS.items():
        heads[ours] = blocks[theirs]
    for theirs, ours in COUNTERS.items():
        heads["idx"][ours] = blocks["Counter"][theirs]
    for index, name in enumerate(records.FREE_COUNTERS):
        heads["idx"]["user"][:, index] = blocks["Counter"][name]
    for theirs, ours in (("CenterLin", LINE), ("CenterPar", PARTITION)):
        heads["idx"]["user"][:, CENTRE_PLACES[ours]] = blocks[theirs]
    heads["physiology_time_stamp"][:, 0] = blocks["PMUTimeStamp"]
    heads["discard_pre"], heads["discard_post"] = blocks["CutOff"]["Pre"], blocks["CutOff"]["Post"]
    uncut = records.kept_lengths(heads) <= 0
    heads["discard_pre"][uncut] = heads["discard_post"][uncut] = 0
    place = blocks["SliceData"]["SlicePos"]
    heads["position"] = np.stack([place[axis] for axis in ("Sag", "Cor", "Tra")], -1)
    # Siemens puts the scalar first, and its matrix has the columns phase, read, slice.
    quaternions = blocks["SliceData"]["Quaternion"].T
    columns = quaternion_to_directions(np.roll(quaternions, -1, 0))
    for name, column in zip(("phase_dir", "read_dir", "slice_dir"), columns, strict=True):
        heads[name] = np.stack(column, -1) * np.any(quaternions, 0, keepdims=True).T
    return heads


def _respiration(
    path: Path, offsets: list[int], is_newer: bool, version: str | None, notes: Notes, tick_s: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The trace of the scanner's own breathing cushion, from the blocks between the readouts."""
    blocks, is_read = [], not offsets
    # twixtools raises whatever a packet of an unknown layout leads to.
    with suppress(Exception), path.open("rb") as file:
        for offset in offsets:
            file.seek(offset)
            blocks.append(Mdb(file, is_newer))
        # A scanner's packets may be older than its software.
        for layout in dict.fromkeys((version, *PACKET_LAYOUTS)):
            with suppress(Exception), redirect_stdout(io.StringIO()):
                monitor = PMU(blocks, layout)
                for name in ("RESP", "RESP CUSH", "RSR1", "RSR2"):
                    if len(trace := monitor.signal.get(name, ())) and np.ptp(trace):
                        return monitor.timestamp[name] * tick_s, trace
                if is_read := bool(monitor.signal or not monitor.pmublocks):
                    break
    if not is_read:
        notes.append("The physiological signals could not be read, and are unused (dataset.belt).")
    return None
