"""Which records make up the image, in which order, and which of them are one readout."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from mocoexp.data.readers.common.notes import Notes
from mocoexp.data.readers.common.options import Options, pick
from mocoexp.data.readers.common.records import (
    CALIBRATION_AND_IMAGE,
    CALIBRATION_ONLY,
    FREE_COUNTERS,
    LINE,
    NOT_IMAGE,
    PARTITION,
    Header,
    Records,
    continues,
    flagged,
    kept_lengths,
)
from mocoexp.data.readers.records.readouts import RecordReadouts
from mocoexp.errors import InputError

N_PROBED_RECORDS = 64
MOST_SET_ASIDE = 0.25  # of the samples, without a warning
FEWEST_CALIBRATION_LINES = 6
MAX_CONTRASTS = 16  # A free counter with more values numbers spokes or time.
SAME_CONTRAST = 0.1  # the most by which two measurements of a line differ


def is_image(heads: np.ndarray) -> np.ndarray:
    return ~flagged(heads, *NOT_IMAGE) & ~_is_calibration(heads)


def image_records(records: Records, options: Options, notes: Notes) -> np.ndarray:
    """The image records of one slice and one encode, in time order."""
    heads = records.heads
    chosen = np.flatnonzero(is_image(heads))
    if len(chosen) == 0:
        raise InputError(
            f"{records.path} holds only noise, navigator or calibration acquisitions. Name the "
            "scan in dataset.path, and a noise scan in dataset.noise."
        )
    if n_other := np.count_nonzero(flagged(heads, *NOT_IMAGE)):
        notes.append(f"{n_other:,} noise, dummy or navigator records are not image data.")
    for name in _free_counters(records) if options.encode is None else ():
        notes.warn(
            f"The scan repeats its readouts for each value of Siemens' free counter {name}, whose "
            "meaning only the sequence knows. The values are taken for contrasts, and the first is "
            "read. Choose one with dataset.encode, or all if they number time."
        )
    for key, labels in (("encode", _encodes(records)), ("slice", heads["idx"]["slice"])):
        kinds = np.unique(labels[chosen])
        choice = getattr(options, key)
        if len(kinds) > 1 and choice is None and _counts_time(records, chosen, labels, key, notes):
            choice = "all"
        if choice == "all":
            notes.append(f"Records are read whatever their {key} counter says (dataset.{key}).")
        else:
            chosen = chosen[labels[chosen] == kinds[pick(key, choice, len(kinds), notes)]]
    ordered = in_time_order(records, chosen)
    if ordered is not chosen:
        notes.append("The records are not stored in time order, and are sorted by their stamps.")
    return ordered


def in_time_order(records: Records, chosen: np.ndarray) -> np.ndarray:
    stamps = records.heads["acquisition_time_stamp"][chosen].astype(np.int64)
    # One step back is the clock passing midnight.
    if records.times_s is not None or np.count_nonzero(np.diff(stamps) < 0) <= 1:
        return chosen
    return chosen[np.lexsort((records.heads["scan_counter"][chosen], stamps))]


def with_calibration(
    records: Records, chosen: np.ndarray, header: Header, may_join: bool, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """The image's records with the calibration lines that belong among them, and the other lines.

    may_join: the readouts are not spokes in a named order.
    """
    heads, none = records.heads, np.zeros(0, int)
    lines = np.flatnonzero(_is_calibration(heads) & ~flagged(heads, *NOT_IMAGE))
    lines = lines[np.isin(heads["idx"]["slice"][lines], heads["idx"]["slice"][chosen])]
    if len(lines) == 0:
        return chosen, none
    usual = usual_records(records, chosen)
    if records.paths[usual[0]] is not None:
        lines = lines[[records.paths[line] is not None for line in lines]]
    if may_join and len(lines) and _are_parallel(records, usual):
        lines = lines[heads["active_channels"][lines] == heads["active_channels"][usual[0]]]
        encodes = _encodes(records)
        own = lines[np.isin(encodes[lines], encodes[chosen])]
        is_alike = np.all(kept_lengths(heads[own]) == kept_lengths(heads[usual[:1]]))
        if len(own) and is_alike and _measure_the_image(records, own, usual, header):
            notes.append(f"{len(own):,} calibration lines fill gaps in the image, and join it.")
            return in_time_order(records, np.union1d(chosen, own)), none
        lines = own if len(own) else lines[encodes[lines] == encodes[lines].min(initial=2**62)]
        if len(lines) >= FEWEST_CALIBRATION_LINES:
            lines = usual_records(records, lines)
            notes.append(f"{len(lines):,} separate calibration lines serve the coil maps.")
            return chosen, lines
    notes.append("The calibration records are not image data, and are unused.")
    return chosen, none


def usual_records(records: Records, chosen: np.ndarray) -> np.ndarray:
    """Those of the size that holds the most samples."""
    sizes = _sizes(records, chosen)
    return chosen[_is_usual(sizes, sizes[:, 0])]


def readout_groups(records: Records, chosen: np.ndarray, notes: Notes) -> np.ndarray:
    """(readouts, pieces): the records of each readout, all readouts being of one size."""
    starts = _readout_starts(records, chosen)
    sizes = _sizes(records, chosen)
    counts = np.diff(starts, append=len(chosen))
    totals = np.add.reduceat(sizes[:, 0], starts)
    is_usual = _is_usual(np.column_stack([totals, counts, sizes[starts, 1:]]), totals)
    n_pieces, length = counts[is_usual][0], totals[is_usual][0]
    if n_pieces > 1:
        notes.append(f"Each readout is stored as {n_pieces} records, which are joined again.")
    if not is_usual.all():
        share = totals[~is_usual].sum() / totals.sum()
        seen = (
            f"{counts[~is_usual].sum():,} records differ in size from the {is_usual.sum():,} "
            f"readouts of {length} samples, and are set aside"
        )
        if share <= MOST_SET_ASIDE:
            notes.append(f"{seen}.")
        else:
            notes.warn(
                f"{seen}. They hold {share:.0%} of the samples, and are probably navigators or "
                "another scan. If they belong to the image, save all readouts at one length."
            )
    return chosen[starts[is_usual, None] + np.arange(n_pieces)]


def _is_calibration(heads: np.ndarray) -> np.ndarray:
    return flagged(heads, CALIBRATION_ONLY) & ~flagged(heads, CALIBRATION_AND_IMAGE)


def _encodes(records: Records) -> np.ndarray:
    """(records,): a number for each echo or contrast, in the order of their counters."""
    heads, labels = records.heads, np.zeros(len(records.heads), np.int64)
    free = [heads["idx"]["user"][:, FREE_COUNTERS.index(name)] for name in _free_counters(records)]
    for counter in (
        heads["encoding_space_ref"],
        *free,
        heads["idx"]["set"],
        heads["idx"]["contrast"],
    ):
        labels = np.unique((labels << 16) + counter, return_inverse=True)[1]
    return labels


def _free_counters(records: Records) -> list[str]:
    """Those of Siemens' free counters that alone tell several measurements of a line apart."""
    counters = records.heads["idx"][is_image(records.heads)]
    free = counters["user"][:, : len(FREE_COUNTERS)]
    if not np.any(free != free[:1]) or not records.header_of(0).is_siemens:
        return []
    named = np.column_stack(
        [counters[name] for name in counters.dtype.names or () if name != "user"]
    )
    n_places = len(np.unique(named, axis=0))
    return [
        name
        for name, values in zip(FREE_COUNTERS, free.T, strict=True)
        if 1 < len(np.unique(values)) <= MAX_CONTRASTS
        and len(np.unique(np.column_stack([named, values]), axis=0)) > 1.5 * n_places
    ]


def _counts_time(
    records: Records, chosen: np.ndarray, labels: np.ndarray, key: str, notes: Notes
) -> bool:
    """Whether a counter numbers the readouts. Warns where it may number groups of them."""
    kinds, firsts = np.unique(labels[chosen], return_index=True)
    first, second = (records.paths[record] for record in chosen[firsts[:2]])
    is_stored = first is not None and second is not None
    if np.ptp(records.heads["position"][chosen], axis=0).any():
        return False
    if first is not None and second is not None and np.array_equal(first, second):
        return False
    if len(kinds) == len(chosen):
        return True
    if is_stored and key == "slice" and records.times_s is None:
        notes.warn(
            f"The file's {len(kinds)} slices all lie at one position, and have different "
            "trajectories. The slice counter may number time instead. If so, set dataset.slice=all."
        )
    return False


def _are_parallel(records: Records, chosen: np.ndarray) -> bool:
    """Whether the readouts are Cartesian lines, as they must be if they have no trajectory."""
    paths = [
        path for record in chosen[:N_PROBED_RECORDS] if (path := records.paths[record]) is not None
    ]
    if not paths:
        return True
    spans = np.max([np.ptp(path[:, :3], axis=0) for path in paths], 0)
    return bool(np.count_nonzero(spans[:2] > 1e-3 * spans.max()) < 2)


def _measure_the_image(
    records: Records, lines: np.ndarray, image: np.ndarray, header: Header
) -> bool:
    """Whether calibration lines have the image's contrast, as those that it repeats can show."""
    known = dict(zip(_places(records, image), image.tolist(), strict=True))
    places = zip(lines.tolist(), _places(records, lines), strict=True)
    pairs = np.array([(line, known[place]) for line, place in places if place in known])
    if len(pairs) == 0:
        return not header.has_separate_calibration
    first = max(0, (len(pairs) - N_PROBED_RECORDS) // 2)
    theirs, own = (
        RecordReadouts.of(records, some[:, None]).read(first, first + N_PROBED_RECORDS)
        for some in pairs.T
    )
    return bool(np.linalg.norm(theirs - own) <= SAME_CONTRAST * np.linalg.norm(own))


def _places(records: Records, chosen: np.ndarray) -> list[tuple]:
    """What two records share if they measure the same line of the same image."""
    counters = records.heads["idx"][chosen]
    keys = counters[[LINE, PARTITION, "phase", "repetition", "average"]].tolist()
    paths = (records.paths[record] for record in chosen)
    return [
        key if path is None else (*key[1:], *path[0].astype(np.float16).tolist())
        for key, path in zip(keys, paths, strict=True)
    ]


def _sizes(records: Records, chosen: np.ndarray) -> np.ndarray:
    """(chosen, 3): the kept samples, the coils and the trajectory's components."""
    heads, paths = records.heads[chosen], (records.paths[record] for record in chosen.tolist())
    widths = [0 if path is None else path.shape[1] for path in paths]
    return np.column_stack([kept_lengths(heads), heads["active_channels"], widths])


def _is_usual(sizes: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    if np.all(sizes == sizes[0]):
        return np.ones(len(sizes), bool)
    kinds = np.unique(sizes, axis=0, return_inverse=True)[1].ravel()
    return kinds == np.bincount(kinds, amounts).argmax()


def _readout_starts(records: Records, chosen: np.ndarray) -> np.ndarray:
    """The places in `chosen` where a readout begins: a long one may be split over records."""
    coils = records.heads["active_channels"]

    def goes_on(some: np.ndarray) -> np.ndarray:
        pairs = pairwise(some.tolist())
        found = [
            coils[a] == coils[b] and continues(records.paths[a], records.paths[b]) for a, b in pairs
        ]
        return np.array([False, *found])

    singly = np.arange(len(chosen))
    middle = max(0, (len(chosen) - N_PROBED_RECORDS) // 2)
    if goes_on(chosen[middle : middle + N_PROBED_RECORDS]).mean() < 0.4:
        return singly
    starts = np.flatnonzero(~goes_on(chosen))
    counts = np.diff(starts, append=len(chosen))
    # Paths that meet by chance do so unevenly, and a path that never ends cannot be cut in frames.
    is_even = np.mean(counts == np.median(counts)) > 0.9
    return starts if is_even and counts.max() <= N_PROBED_RECORDS else singly
