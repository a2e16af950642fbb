"""The frames that a file's repetition and phase counters number."""

from __future__ import annotations

import numpy as np

from mocoexp.data.readers.common.notes import Notes
from mocoexp.data.readers.common.options import Options
from mocoexp.data.readers.common.raw import Raw
from mocoexp.data.readers.records.readouts import RecordReadouts
from mocoexp.errors import InputError

MIN_REPETITION = 0.75  # of the longest, for repetitions to count as frames


def counted_frames(heads: np.ndarray, options: Options, notes: Notes) -> np.ndarray | None:
    """(readouts,): the frame of each. None if the counters give none, or the user wants others."""
    repetitions, phases = (heads["idx"][name].astype(int) for name in ("repetition", "phase"))
    _, frames, counts = np.unique(
        (repetitions << 16) + phases, return_inverse=True, return_counts=True
    )
    if not np.ptp(phases) and (is_gated(frames) or counts.min() < MIN_REPETITION * counts.max()):
        return None
    if not 1 < len(counts) < len(heads):
        return None
    if options.frames not in (None, len(counts)) or options.frame_s is not None:
        if is_gated(frames) and options.frames != 1:
            notes.warn(
                f"The scan is a gated cine of {len(counts)} phases, but is cut by time, so its "
                "frames may lack whole parts of k-space. For the cine, leave out dataset.frames "
                "and dataset.frame_s."
            )
        return None
    if is_gated(frames) and (options.belt or options.weights):
        raise InputError(
            "The scan is a gated cine, whose readouts are sorted by phase, so dataset.belt and "
            "dataset.weights no longer fit them. Leave those out, or keep the order in time with "
            "dataset.frame_s."
        )
    if is_gated(frames) and counts.min() < MIN_REPETITION * counts.max():
        notes.warn(
            f"The cine's phases hold from {counts.min()} to {counts.max()} readouts, probably as "
            f"the heartbeats differed in length. Frame {counts.argmin()} has the fewest, and may "
            "show aliasing. A method that shares data between frames helps."
        )
    return frames


def is_gated(frames: np.ndarray | None) -> bool:
    """Whether the scan returns to earlier frames, as a segmented cine does with each heartbeat."""
    return frames is not None and bool(np.any(np.diff(frames) < 0))


def sort_into_frames(raw: Raw, frames: np.ndarray, notes: Notes) -> None:
    """Put the readouts in the frames' order. Unused repeats pad each to the longest's length."""
    counts = np.bincount(frames)[:, None]
    places = np.arange(counts.max())
    firsts = counts.cumsum(0) - counts
    order = np.argsort(frames, kind="stable")[(firsts + np.minimum(places, counts - 1)).ravel()]
    raw.n_frames = len(counts)
    if is_gated(frames):
        n_runs = 1 + np.count_nonzero(np.diff(frames))
        raw.time_scale, raw.belt, raw.ecg_s = len(frames) / n_runs / len(places), None, None
        notes.append(
            f"The scan is a gated cine, and is sorted into the {len(counts)} frames of its phase "
            "counter. Another dataset.frames, or dataset.frame_s, keeps the order in time."
        )
    else:
        raw.time_scale = len(frames) / len(order)
        notes.append(f"The file's counters number {len(counts)} frames (dataset.frames).")
    if np.array_equal(order, np.arange(len(frames))):
        return
    assert isinstance(raw.kspace, RecordReadouts)
    raw.kspace, raw.trajectory = raw.kspace.take(order), raw.trajectory[order]
    raw.weights, raw.belt, raw.ecg_s = (
        None if part is None else part[order] for part in (raw.weights, raw.belt, raw.ecg_s)
    )
    if np.ptp(counts):
        raw.unused = (places >= counts).reshape(-1, 1)
