"""A trajectory from another file, laid out over the records."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mocoexp.data.readers.common import records as flags
from mocoexp.data.readers.common.notes import Notes
from mocoexp.data.readers.common.records import (
    NOISE,
    PARTITION,
    Records,
    continues,
    flagged,
    kept_lengths,
    mask_of,
)
from mocoexp.data.readers.common.stored import Stored
from mocoexp.data.readers.formats.arrays import load_trajectory
from mocoexp.data.readers.formats.pulseq import Sequence
from mocoexp.data.readers.records.selection import is_image, usual_records
from mocoexp.data.readers.schemes.fitting import spoke_numbers
from mocoexp.errors import InputError

COUNTER_LABELS = {
    "SLC": "slice",
    "ECO": "contrast",
    "SET": "set",
    "REP": "repetition",
    "PHS": "phase",
}
FLAG_LABELS = {
    "NOISE": NOISE,
    "NAV": flags.NAVIGATOR,
    "REF": flags.CALIBRATION_ONLY,
    "IMA": flags.CALIBRATION_AND_IMAGE,
}


def follow_array(records: Records, chosen: np.ndarray, stored: Stored, notes: Notes) -> None:
    """Give paths from an array that covers the chosen records, or more of the file's."""
    points = np.squeeze(load_trajectory([stored], notes))
    heads, usual = records.heads, usual_records(records, chosen)
    layouts = list(_layouts(points))
    notes.append(f"The trajectory is {stored} (dataset.trajectory).")
    if (
        flagged(heads[usual], flags.REVERSED).all()
        and points.size <= 3 * kept_lengths(heads[usual]).sum()
    ):
        notes.warn(
            "This echo is read backwards, and the trajectory is taken to list its samples as they "
            "are stored. If it was made for a forward echo, the image is turned by 180°: reverse "
            "each of its readouts."
        )
    wider = [np.flatnonzero(mask) for mask in (is_image(heads), ~flagged(heads, NOISE))]
    for is_split in (False, True):
        for covered in (usual, chosen, *wider, np.arange(len(heads))):
            kept, whole = kept_lengths(heads[covered]), heads["number_of_samples"][covered]
            for layout, lengths in ((a, b) for b in (kept, whole.astype(int)) for a in layouts):
                fits_rows = is_split or layout.ndim == 2 or np.all(lengths == layout.shape[-2])
                if fits_rows and layout[..., 0].size == lengths.sum():
                    records.paths = [None] * len(heads)
                    _deal_out(records, covered, layout.reshape(-1, layout.shape[-1]), lengths)
                    return
    numbers = spoke_numbers(heads["idx"][PARTITION][usual])
    n_samples = int(kept_lengths(heads[usual[:1]])[0])
    for layout in layouts:
        if layout.shape[1:-1] == (n_samples,) and (numbers.max() + 1) % len(layout) == 0:
            notes.append(f"Its {len(layout)} readouts are repeated, in each partition alike.")
            records.paths = [None] * len(heads)
            for record, number in zip(usual.tolist(), numbers.tolist(), strict=True):
                records.paths[record] = layout[number % len(layout)]
            return
    raise InputError(
        f"The sizes of the trajectory {stored} disagree with the file's {len(usual)} readouts of "
        f"{n_samples} samples. Save it as (readouts, samples, components), or as one list of all "
        "samples."
    )


def follow_sequence(records: Records, sequence: Sequence, notes: Notes) -> None:
    """Give each record the path, time and role that the sequence has for it."""
    heads = records.heads
    covered, offsets, played = _match(records, sequence)
    ends = np.cumsum(sequence.lengths[played])
    n_runs, offsets = np.divmod(offsets, ends[-1])
    places = np.searchsorted(ends, offsets, "right")
    events, within = played[places], offsets - (ends - sequence.lengths[played])[places]
    paths = np.split(sequence.points(), np.cumsum(sequence.lengths)[:-1])
    records.paths = [None] * len(heads)
    firsts, lengths = within + heads["discard_pre"][covered], kept_lengths(heads[covered])
    for record, event, first, length in np.stack([covered, events, firsts, lengths], 1).tolist():
        records.paths[record] = paths[event][first : first + length]
    if not sequence.is_triggered:
        starts_s = sequence.starts_s[events] + within * sequence.dwells_s[events]
        records.times_s = np.zeros(len(heads))
        records.times_s[covered] = starts_s + n_runs * sequence.duration_s
    heads["sample_time_us"][covered] = 1e6 * sequence.dwells_s[events]
    is_counted = any(np.ptp(heads["idx"][name][covered]) for name in ("repetition", "average"))
    labels = {
        "SLC": np.unique(sequence.frequencies_hz.round(), return_inverse=True)[1],
        "ECO": _echoes(sequence, paths),
    } | sequence.labels
    if sequence.excitations.max() >= 0:  # What is recorded before any pulse is noise.
        labels["NOISE"] = (sequence.excitations < 0) | (labels.get("NOISE", 0) != 0)
    for label, flag in FLAG_LABELS.items():
        if label in labels:
            heads["flags"][covered[labels[label][events] != 0]] |= mask_of(flag)
    for label, counter in COUNTER_LABELS.items():
        if label in labels and not np.ptp(heads["idx"][counter][covered]):
            heads["idx"][counter][covered] = labels[label][events].astype(np.uint16)
    notes.append(
        f"The trajectory is that of the sequence {sequence.path.name} (dataset.trajectory)."
    )
    if n_runs[-1]:
        seen = f"The scan is taken to play the sequence {n_runs[-1] + 1} times."
        if is_counted:
            notes.append(seen)
        else:
            notes.warn(f"{seen} No counter says so: check that it is this scan's sequence.")


def _layouts(points: np.ndarray) -> Iterator[np.ndarray]:
    """Views with the components last, and the samples before them."""
    if points.ndim > 1:
        views = [points, points.T, np.swapaxes(points, 0, 1), np.moveaxis(points, 0, -1)]
        yield from (view for view in views if 2 <= view.shape[-1] <= 4)


def _deal_out(
    records: Records, covered: np.ndarray, points: np.ndarray, lengths: np.ndarray
) -> None:
    heads = records.heads[covered]
    kept = kept_lengths(heads)
    firsts = np.cumsum(lengths) - lengths + np.where(lengths > kept, heads["discard_pre"], 0)
    for record, first, length in zip(covered.tolist(), firsts.tolist(), kept.tolist(), strict=True):
        records.paths[record] = points[first : first + length]


def _match(records: Records, sequence: Sequence) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The records that the sequence played, the samples before each, and the readouts they hold.

    A scanner may split a long readout over records, repeat the sequence, and add noise records of
    its own. A converter may take the sequence's noise away.
    """
    heads, n_events = records.heads, len(sequence.lengths)
    is_noise = np.broadcast_to(sequence.labels.get("NOISE", 0) != 0, n_events)
    for kept in (np.ones(len(heads), bool), ~flagged(heads, NOISE), is_image(heads)):
        lengths = heads["number_of_samples"][kept].astype(int)
        for events in (np.arange(n_events), np.flatnonzero(~is_noise)):
            own = sequence.lengths[played := _with_repeats(events, sequence, lengths)]
            if not 0 < len(played) <= len(lengths) or lengths.sum() % own.sum():
                continue
            n_runs, ends = lengths.sum() // own.sum(), np.cumsum(lengths)
            wanted = np.cumsum(np.tile(own, min(n_runs, len(lengths) // len(own))))
            if wanted[-1] == ends[-1] and np.isin(wanted, ends).all():
                return np.flatnonzero(kept), ends - lengths, played
    raise InputError(
        f"{sequence.path} plays {n_events:,} readouts of {np.median(sequence.lengths):.0f} "
        f"samples, but {records.path.name} holds {len(heads):,} of "
        f"{np.median(heads['number_of_samples']):.0f}. They do not belong together, or the scan "
        "was stopped early. Check dataset.trajectory."
    )


def _with_repeats(events: np.ndarray, sequence: Sequence, lengths: np.ndarray) -> np.ndarray:
    """The readouts of all runs, if the label ONCE keeps some to the first run (1) or the last (2).

    lengths: of the records that they must fill.
    """
    once = sequence.labels.get("ONCE", np.zeros_like(sequence.lengths))[events]
    always, own = events[once == 0], sequence.lengths
    if not once.any() or not len(always):
        return events
    n_runs = (lengths.sum() - own[events[once != 0]].sum()) // own[always].sum()
    if not 1 < n_runs <= len(lengths) // len(always):
        return events
    return np.concatenate([events[once != 2], np.tile(always, n_runs - 2), events[once != 1]])


def _echoes(sequence: Sequence, paths: list[np.ndarray]) -> np.ndarray:
    """(readouts,): each one's echo, where an excitation is followed by several images' readouts.

    Those retrace one path, or all cross the centre of k-space with no pulse between them.
    """
    echoes = np.zeros(len(paths), int)
    edges = np.flatnonzero(np.diff(sequence.excitations, prepend=-2, append=-2))
    for start, stop in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
        train = paths[start:stop]
        if len(train) < 2 or min(map(len, train)) < 2:
            continue
        are_echoes = sequence.pulses[start] == sequence.pulses[stop - 1] and all(
            np.linalg.norm(path, axis=1).min() < _step(path) for path in train
        )
        for index in range(start + 1, stop):
            pair = paths[index - 1], paths[index]
            if _retraces(*pair) or (are_echoes and not continues(*pair)):
                echoes[index] = echoes[index - 1] + 1
    return echoes


def _step(path: np.ndarray) -> float:
    return float(np.linalg.norm(np.diff(path, axis=0), axis=1).max())


def _retraces(earlier: np.ndarray, later: np.ndarray) -> bool:
    chord, other = earlier[-1] - earlier[0], later[-1] - later[0]
    length = float(np.linalg.norm(chord))
    if not length or abs(chord @ other) < 0.9999 * length * np.linalg.norm(other):
        return False
    shift = later.mean(0) - earlier.mean(0)
    along = shift @ chord / length
    aside = np.linalg.norm(shift - along * chord / length)
    return bool(abs(along) < 0.1 * length and aside < 0.1 * _step(earlier))
