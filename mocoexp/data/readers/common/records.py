"""A scan as a list of records, each with a head in ISMRMRD's terms, whichever file it is from."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np

from mocoexp.data.readers.common.raw import Space

# ISMRMRD's flags, by their numbers.
NOISE, CALIBRATION_ONLY, CALIBRATION_AND_IMAGE, REVERSED = 19, 20, 21, 22
NAVIGATOR, PHASE_CORRECTION, FEEDBACK, DUMMY = 23, 24, 26, 27
NOT_IMAGE = (NOISE, NAVIGATOR, PHASE_CORRECTION, FEEDBACK, DUMMY, 28, 29, 30, 31)
MAX_RECORDS = 10**8
MILLISECOND, SIEMENS_TICK_S = 1e-3, 2.5e-3
LINE, PARTITION = "kspace_encode_step_1", "kspace_encode_step_2"
# Where Siemens' converter keeps each counter's value at k = 0, in a record's `user` counters.
CENTRE_PLACES = {LINE: 5, PARTITION: 6}
# Siemens' counters that a sequence may use as it likes. They are the first `user` counters.
FREE_COUNTERS = ("Ida", "Idb", "Idc", "Idd", "Ide")

_COUNTERS = (LINE, PARTITION, "average", "slice", "contrast", "phase", "repetition", "set")
_SIZES = ("number_of_samples", "active_channels", "discard_pre", "discard_post", "center_sample")
# The fields that are read. An ISMRMRD file's own heads hold these and more.
HEAD = np.dtype(
    [
        ("flags", "u8"),
        ("scan_counter", "u4"),
        ("acquisition_time_stamp", "u4"),
        ("physiology_time_stamp", "u4", 3),
        *((name, "u2") for name in (*_SIZES, "encoding_space_ref")),
        ("sample_time_us", "f4"),
        *((name, "f4", 3) for name in ("position", "read_dir", "phase_dir", "slice_dir")),
        ("idx", [*((name, "u2") for name in _COUNTERS), ("user", "u2", 8)]),
    ]
)


@dataclass(frozen=True)
class Header:
    """What is taken from a file's header: numbers and fixed words, and so nothing personal.

    trajectory: cartesian, radial, spiral and so on; empty if the header names no known kind.
    centres: the line and partition counters' values at k = 0, where it gives them.
    has_separate_calibration: the calibration lines are a scan of their own.
    is_pulseq: it was written for Pulseq's interpreter, and says little about the scan.
    """

    encoded: Space = field(default_factory=Space)
    image: Space = field(default_factory=Space)
    trajectory: str = ""
    centres: dict[str, float | None] = field(default_factory=dict)
    tr_s: float | None = None
    is_siemens: bool = False
    has_separate_calibration: bool = False
    is_pulseq: bool = False
    is_spectroscopy: bool = False


class Samples(Protocol):
    def fetch(self, records: np.ndarray) -> Iterator[np.ndarray]:
        """(coils, samples) of each record, with those to discard. The numbers must ascend."""
        ...


@dataclass
class Records:
    """heads: (records,), in the order of the file.

    header_of: the header, for a value of `encoding_space_ref`.
    paths: each record's (kept samples, components) trajectory, or None.
    respiration: the breathing trace's times in seconds and its values, given the stamps' unit.
    times_s: (records,), where they are known more exactly than by the stamps.
    """

    path: Path
    heads: np.ndarray
    header_of: Callable[[int], Header]
    samples: Samples
    paths: list[np.ndarray | None]
    respiration: Callable[[float], tuple[np.ndarray, np.ndarray] | None] = lambda tick_s: None
    times_s: np.ndarray | None = None


def mask_of(*flags: int) -> np.uint64:
    return np.uint64(sum(1 << flag - 1 for flag in flags))


def flagged(heads: np.ndarray, *flags: int) -> np.ndarray:
    return heads["flags"].astype(np.uint64) & mask_of(*flags) != 0


def kept_lengths(heads: np.ndarray) -> np.ndarray:
    return heads["number_of_samples"].astype(int) - heads["discard_pre"] - heads["discard_post"]


def continues(earlier: np.ndarray | None, later: np.ndarray | None) -> bool:
    """Whether one path goes on where another ends, at its speed and in its direction."""
    if earlier is None or later is None or earlier.shape[1] != later.shape[1]:
        return False
    if min(len(earlier), len(later)) < 2:
        return False
    # A third component may be a weight, and a path that goes on does so in its first two.
    before, across, after = np.diff(np.concatenate([earlier[-2:, :2], later[:2, :2]]), axis=0)
    speed = max(np.linalg.norm(before), np.linalg.norm(after))
    is_onward = before @ after > 0 and across @ (before + after) >= 0
    return bool(is_onward and np.linalg.norm(across - (before + after) / 2) <= 1.1 * speed)
