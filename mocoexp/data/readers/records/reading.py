"""From a file's records to readouts with a trajectory, a grid and times."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from mocoexp.data.readers.common.notes import Notes
from mocoexp.data.readers.common.options import Options, pick
from mocoexp.data.readers.common.raw import Raw, Space
from mocoexp.data.readers.common.records import (
    CENTRE_PLACES,
    LINE,
    PARTITION,
    REVERSED,
    Header,
    Records,
    flagged,
)
from mocoexp.data.readers.common.signal import centred_partitions
from mocoexp.data.readers.formats.arrays import even_partitions, with_partitions
from mocoexp.data.readers.formats.cartesian import without_oversampling
from mocoexp.data.readers.formats.catalogue import Catalogue, find_sequence
from mocoexp.data.readers.formats.mrd import open_mrd, scan_group
from mocoexp.data.readers.formats.pulseq import Sequence
from mocoexp.data.readers.formats.vendors import SPECTROSCOPY
from mocoexp.data.readers.records import counters, outside, selection
from mocoexp.data.readers.records.frames import counted_frames, sort_into_frames
from mocoexp.data.readers.records.noise import noise_in
from mocoexp.data.readers.records.readouts import RecordReadouts
from mocoexp.data.readers.records.times import add_times
from mocoexp.data.readers.schemes.fitting import Spokes
from mocoexp.data.readers.schemes.names import CARTESIAN, Scheme
from mocoexp.data.scan import CalibrationLines
from mocoexp.errors import InputError


def read_mrd(path: Path, catalogue: Catalogue, options: Options, notes: Notes) -> Raw:
    group = scan_group(path, options.kspace, options.noise is not None, notes)
    return read_records(open_mrd(path, group), catalogue, options, notes)


def read_siemens(path: Path, catalogue: Catalogue, options: Options, notes: Notes) -> Raw:
    # twixtools takes half a second to import.
    from mocoexp.data.readers.formats.siemens import measurement_spans, open_siemens

    spans = measurement_spans(path)
    wanted = len(spans) - 1 if options.measurement is None else options.measurement
    index = pick("measurement", wanted, len(spans), notes)
    raw = read_records(open_siemens(path, spans[index], notes), catalogue, options, notes)
    for earlier in reversed(range(index)):
        if raw.noise is None and options.noise is None:
            try:
                raw.noise = noise_in(open_siemens(path, spans[earlier], Notes()), raw)
            except InputError:
                notes.append(f"Measurement {earlier} is empty or damaged, and gives no noise scan.")
    if raw.directions is not None and not options.conjugate:
        # Siemens' directions hold for the opposite sign in the exponent, which mirrors every axis.
        raw.directions = -raw.directions
    raw.sign_is_known = True
    return raw


def read_records(records: Records, catalogue: Catalogue, options: Options, notes: Notes) -> Raw:
    sequence_path = find_sequence(options.trajectory, records.path)
    sequence = Sequence(sequence_path, notes) if sequence_path else None
    if sequence:
        outside.follow_sequence(records, sequence, notes)
    chosen = selection.image_records(records, options, notes)
    header = records.header_of(int(records.heads["encoding_space_ref"][chosen[0]]))
    scheme = None if options.trajectory in catalogue.openers else Scheme.named(options.trajectory)
    if options.trajectory == CARTESIAN:
        header, records.paths = replace(header, trajectory=CARTESIAN), [None] * len(records.heads)
    elif options.trajectory and not (sequence or scheme):
        stored = catalogue.chosen("trajectory", options.trajectory)
        outside.follow_array(records, chosen, stored, notes)
    elif scheme:
        records.paths = [None] * len(records.heads)
    chosen, reference = selection.with_calibration(records, chosen, header, not scheme, notes)
    groups = selection.readout_groups(records, chosen, notes)
    heads = records.heads[groups[:, 0]]
    raw = Raw(kspace := RecordReadouts.of(records, groups), np.empty(0))
    raw.image, raw.encoded = header.image, header.encoded
    raw.dwell_us, raw.is_siemens = float(heads["sample_time_us"][0]), header.is_siemens
    raw.header_is_loose = options.trajectory not in (None, CARTESIAN)

    if scheme:
        spokes = _spokes(kspace, heads, header, options)
        raw.kspace, raw.trajectory = spokes.kspace, spokes.trajectory(scheme, notes)
        raw.units = "half"
    elif records.paths[groups[0, 0]] is not None:
        raw.trajectory = _stacked(records, groups, raw.kspace.shape[2])
        raw.says_cartesian = header.trajectory == "cartesian"
    else:
        spokes = _spokes(kspace, heads, header, options)
        _add_cartesian_lines(raw, spokes, records.path, heads, header, options, notes)
    if sequence:
        sequence.drop_still_axes(raw.trajectory)
        raw.units, raw.image, raw.encoded = "per_m", Space(fov_mm=sequence.fov_mm), Space()
        raw.fov_is_fixed = sequence.fov_mm is not None
        notes.append(
            "The patient's orientation is left unknown, since the scanner decides how a "
            "sequence's x, y and z lie in its slice."
        )
    else:
        _add_partitions(raw, heads, header, options, notes)
        if scheme:
            notes.append(
                "The patient's orientation is left unknown, since a name gives neither the first "
                "spoke's angle nor the sense of turning."
            )
        elif not header.is_pulseq:
            _add_position(raw, heads[0])
            if raw.header_is_loose and raw.directions is not None:
                notes.append(
                    "The trajectory's components are taken to run along the scanner's read, phase "
                    "and slice directions. The patient's orientation rests on that."
                )
    if len(reference):
        raw.calibration = _calibration(records, reference, header, raw.trajectory.shape[2])
    _doubt_echo_trains(raw.trajectory, notes)
    if options.noise is None:
        raw.noise = noise_in(records, raw)
    frames = counted_frames(heads, options, notes)
    add_times(raw, records, groups, header, frames, options, notes)
    if frames is not None:
        sort_into_frames(raw, frames, notes)
    return raw


def _stacked(records: Records, groups: np.ndarray, n_samples: int) -> np.ndarray:
    paths = [
        path for record in groups.ravel().tolist() if (path := records.paths[record]) is not None
    ]
    return np.concatenate(paths, dtype=np.float32).reshape(len(groups), n_samples, -1)


def _partitions(heads: np.ndarray, options: Options) -> np.ndarray:
    if options.partitions:
        return even_partitions(len(heads), options.partitions)
    return heads["idx"][PARTITION].astype(int)


def _spokes(kspace: RecordReadouts, heads: np.ndarray, header: Header, options: Options) -> Spokes:
    """The readouts as spokes that all run forwards."""
    is_reversed = flagged(heads, REVERSED)
    centre = counters.forward_centres(kspace, heads, header, np.zeros(len(heads)))[0]
    centre -= int(heads["discard_post" if is_reversed[0] else "discard_pre"][0])
    kspace, lines = replace(kspace, is_flipped=is_reversed), heads["idx"][LINE].astype(int)
    return Spokes(kspace, _partitions(heads, options), lines, max(0, int(centre)))


def _add_cartesian_lines(
    raw: Raw,
    spokes: Spokes,
    path: Path,
    heads: np.ndarray,
    header: Header,
    options: Options,
    notes: Notes,
) -> None:
    """spokes: what the readouts may be instead."""
    if header.is_spectroscopy and spokes.is_centre_out:
        raise InputError(f"{path} {SPECTROSCOPY}")
    lines = np.unique(heads["idx"][LINE])
    if header.trajectory != CARTESIAN or len(lines) < 2:
        kind = header.trajectory if header.trajectory not in ("", CARTESIAN) else "non-Cartesian"
        kind = "Pulseq" if header.is_pulseq else kind
        spokes.refuse(f"{path} is a {kind} scan, but stores no trajectory.")
    notes.append(
        "The Cartesian trajectory is made from the records' counters (dataset.trajectory)."
    )
    if header.is_pulseq:
        sizes = (raw.kspace.shape[2], int(lines[-1]) + 1)
        base, n_lines = (header.image.matrix or (0, 0))[0], (header.encoded.matrix or (0, 0))[1]
        if sizes[0] not in (base, 2 * base) or not n_lines / 2 < sizes[1] <= n_lines:
            header = replace(header, image=Space(), encoded=Space())
            raw.image, raw.encoded = Space(), Space()
            if halved := without_oversampling(sizes, 0, options, notes):
                raw.image, raw.encoded = Space(halved), Space(sizes)
        if options.trajectory is None:
            notes.warn(
                "The scan was played by Pulseq, whose header and counters need not describe it. It "
                "is taken for Cartesian lines. Name its sequence in dataset.trajectory=FILE.seq."
            )
    raw.trajectory, raw.units = counters.cartesian_lines(raw.kspace, heads, header, notes), "grid"
    if counters.look_like_spokes(raw.kspace, heads, header, raw.trajectory[:, 0, 1]):
        notes.warn(
            "The header says that the scan is Cartesian, but its outer lines are as bright as its "
            "central ones. They are probably spokes or spirals, and the image is then wrong. "
            + spokes.advice()
        )


def _add_partitions(
    raw: Raw, heads: np.ndarray, header: Header, options: Options, notes: Notes
) -> None:
    """Give a stack of stars or spirals the kz that only its partition counter holds."""
    points = raw.trajectory
    if not np.ptp(partitions := _partitions(heads, options)):
        return
    third = points[..., 2:3]
    is_weight = points.shape[2] == 3 and third.min() >= 0 and np.ptp(third, axis=1).any()
    if third.any() and not is_weight:
        return
    if is_weight and options.weights is None:
        raw.weights = third[..., 0].copy()
    if options.partitions:
        kz = centred_partitions(raw.kspace, partitions, notes)
    else:
        kz = counters.from_centre(raw.kspace, heads, header, PARTITION, notes)
    raw.trajectory = with_partitions(points[..., :2], kz)
    source = "dataset.partitions" if options.partitions else "the partition counter"
    notes.append(f"kz runs from {kz.min():g} to {kz.max():g}, by {source} (dataset.trajectory).")


def _calibration(
    records: Records, chosen: np.ndarray, image_header: Header, n_components: int
) -> CalibrationLines:
    """Separate calibration lines, with a trajectory in the units of the image's own."""
    heads, groups, unheard = records.heads[chosen], chosen[:, None], Notes()
    kspace = RecordReadouts.of(records, groups)
    header = records.header_of(int(heads["encoding_space_ref"][0]))
    centres = {}
    for name, place in CENTRE_PLACES.items():
        # These lines may be counted apart from the image's.
        counter, stated = heads["idx"][name], header.centres.get(name) or 0
        is_own = header.is_siemens and heads["idx"]["user"][0, place] > 0
        centres[name] = stated if counter.min() < stated < counter.max() and not is_own else None
    own = replace(header, centres=centres, encoded=Space())
    if is_stored := records.paths[chosen[0]] is not None:
        points = _stacked(records, groups, kspace.shape[2])
    else:
        points = counters.cartesian_lines(kspace, heads, own, unheard)
    if n_components > 2 and np.ptp(heads["idx"][PARTITION]) and not points[..., 2:].any():
        points = with_partitions(
            points, counters.from_centre(kspace, heads, own, PARTITION, unheard)
        )
    points = np.pad(points, [(0, 0), (0, 0), (0, max(0, n_components - points.shape[2]))])
    fields = image_header.encoded.fov_mm, header.encoded.fov_mm
    if not is_stored and fields[0] and fields[1] and min(fields[1]) > 0:
        points *= np.divide(fields[0], fields[1])[: points.shape[2]].astype(np.float32)
    return CalibrationLines(kspace, points)


def _add_position(raw: Raw, head: np.void) -> None:
    directions = np.array([head[name] for name in ("read_dir", "phase_dir", "slice_dir")], float)
    is_finite = np.isfinite(directions).all()
    if is_finite and np.allclose(directions @ directions.T, np.eye(3), atol=1e-2):
        raw.directions = directions
    if np.isfinite(head["position"]).all():
        raw.centre_mm = tuple(head["position"].tolist())


def _doubt_echo_trains(trajectory: np.ndarray, notes: Notes) -> None:
    """Warn if nearly all steps run along one axis, in both of its directions."""
    some = np.random.default_rng(0).permutation(len(trajectory))[:256]
    steps = np.diff(trajectory[some, :, :2], axis=1).reshape(-1, 2)
    sizes = np.abs(steps)
    axis = sizes.sum(0).argmax()
    is_along = sizes[:, 1 - axis] < 0.01 * sizes[:, axis]
    if is_along.sum() > 0.7 * len(steps) and 0.25 < np.mean(steps[is_along, axis] < 0) < 0.75:
        notes.warn(
            "Lines are read in both directions, as in EPI. mocoexp corrects neither the phase "
            "between such lines nor unrecorded ramps, so expect a ghost half a field of view away. "
            "Correct the lines first, and save them as arrays."
        )
