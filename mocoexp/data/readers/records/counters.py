"""Positions in k-space from the records' counters: Cartesian lines, and a stack's partitions."""

from __future__ import annotations

import numpy as np

from mocoexp.data.readers.common.notes import Notes
from mocoexp.data.readers.common.records import (
    CENTRE_PLACES,
    LINE,
    PARTITION,
    REVERSED,
    Header,
    flagged,
)
from mocoexp.data.readers.common.signal import read_rows
from mocoexp.data.scan import Readouts

MOST_PROBED_LEVELS = 1024
N_PROBED_LINES = 12


def cartesian_lines(
    kspace: Readouts, heads: np.ndarray, header: Header, notes: Notes
) -> np.ndarray:
    """(readouts, samples, 2) in steps of the encoded grid. heads: one for each readout."""
    ky = from_centre(kspace, heads, header, LINE, notes)
    lengths = heads["number_of_samples"].astype(int)[:, None]
    places = np.arange(kspace.shape[2]) + heads["discard_pre"][:, None]
    places = np.where(flagged(heads, REVERSED)[:, None], lengths - 1 - places, places)
    centres = forward_centres(kspace, heads, header, np.abs(ky))[:, None]
    if not centres.all():
        # Zero is the centre of a half echo, and also what a writer leaves there if it does not say.
        rows = _nearest_centre(heads, header, np.abs(ky))
        power = np.abs(read_rows(kspace, rows)).max(0)
        if places[rows].ravel()[power.argmax()] >= lengths[0, 0] / 8:
            centres = np.where(centres > 0, centres, lengths // 2)
    return np.stack(np.broadcast_arrays((places - centres).astype(np.float32), ky[:, None]), -1)


def forward_centres(
    kspace: Readouts, heads: np.ndarray, header: Header, off_centre: np.ndarray
) -> np.ndarray:
    """(readouts,): the sample at k = 0, counted as if every readout ran forwards; 0 if unknown.

    Writers count a reversed readout's centre either as it is stored, or after turning it round.
    kspace: as stored. off_centre: (readouts,), least for the lines that pass nearest to k = 0.
    """
    centres, is_reversed = heads["center_sample"].astype(int), flagged(heads, REVERSED)
    if not is_reversed.any():
        return centres
    rows = _nearest_centre(heads, header, np.where(is_reversed, off_centre, np.inf))
    if not len(rows := rows[is_reversed[rows]]):
        return centres
    turned, row = heads["number_of_samples"] - 1 - centres, rows[0]
    peak = np.abs(read_rows(kspace, rows)).max((0, 1)).argmax() + heads["discard_pre"][row]
    is_as_stored = abs(peak - centres[row]) < abs(peak - turned[row])
    return np.where(is_reversed & is_as_stored, turned, centres)


def from_centre(
    kspace: Readouts, heads: np.ndarray, header: Header, name: str, notes: Notes
) -> np.ndarray:
    """(readouts,) float32: the line or partition counter, less its value at k = 0."""
    counter = heads["idx"][name].astype(np.float32)
    if stated := _stated_centre(heads, header, name):
        return counter - np.float32(stated)
    usual = _usual_centre(heads, header, name)
    if not np.ptp(counter):
        return counter - np.float32(usual)
    other = PARTITION if name == LINE else LINE
    off_centre = np.abs(heads["idx"][other].astype(int) - _likely_centre(heads, header, other))
    order = np.lexsort((off_centre, counter))
    levels, firsts = np.unique(counter[order], return_index=True)
    if len(levels) <= MOST_PROBED_LEVELS:
        power = np.square(np.abs(read_rows(kspace, order[firsts]))).sum(0).max(1)
        peak, kept = levels[power.argmax()], heads["idx"]["user"][0, CENTRE_PLACES[name]]
        if power.max() > 4 * np.median(power) and (
            abs(peak - usual) > 1 or 0 < kept == peak != usual
        ):
            what = "line" if name == LINE else "partition"
            notes.append(f"The header gives no centre {what}; the signal peaks at number {peak:g}.")
            return counter - peak
    return counter - np.float32(usual)


def look_like_spokes(kspace: Readouts, heads: np.ndarray, header: Header, ky: np.ndarray) -> bool:
    """Whether the outer lines are as bright as the central ones, as they are if all cross k = 0."""
    if len(np.unique(ky)) < N_PROBED_LINES:
        return False
    inner, outer = (
        np.square(np.abs(read_rows(kspace, rows))).sum(0).max(1)
        for rows in (_nearest_centre(heads, header, sign * np.abs(ky)) for sign in (1, -1))
    )
    return bool(np.median(outer) > 0.2 * inner.max())


def _stated_centre(heads: np.ndarray, header: Header, name: str) -> float:
    kept = heads["idx"]["user"][0, CENTRE_PLACES[name]] if header.is_siemens else 0
    return float(header.centres.get(name) or kept)


def _usual_centre(heads: np.ndarray, header: Header, name: str) -> float:
    size = header.encoded.matrix[1 if name == LINE else 2] if header.encoded.matrix else 0
    last = int(heads["idx"][name].max())
    return size // 2 if size > last and size > 1 else (last + 1) // 2


def _likely_centre(heads: np.ndarray, header: Header, name: str) -> float:
    return _stated_centre(heads, header, name) or _usual_centre(heads, header, name)


def _nearest_centre(heads: np.ndarray, header: Header, rank: np.ndarray) -> np.ndarray:
    """The few readouts of the central partition that have the lowest `rank`."""
    off_centre = np.abs(
        heads["idx"][PARTITION] - np.float32(_likely_centre(heads, header, PARTITION))
    )
    return np.lexsort((rank, off_centre))[: N_PROBED_LINES // 2]
