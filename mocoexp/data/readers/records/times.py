"""When each readout was taken, and the heart's and the breath's signals at those times."""

from __future__ import annotations

import numpy as np

from mocoexp.data.readers.common.notes import Notes
from mocoexp.data.readers.common.options import Options
from mocoexp.data.readers.common.raw import Raw
from mocoexp.data.readers.common.records import MILLISECOND, SIEMENS_TICK_S, Header, Records
from mocoexp.data.readers.common.timing import mean_interval

# ISMRMRD fixes no unit for its stamps. The last two are believed only if the header's TR agrees.
TICKS_S = (MILLISECOND, SIEMENS_TICK_S, 1e-6, 1e-4)
SHORTEST_TR_S = 2e-4


def add_times(
    raw: Raw,
    records: Records,
    groups: np.ndarray,
    header: Header,
    frames: np.ndarray | None,
    options: Options,
    notes: Notes,
) -> None:
    """Set the time between readouts, the time since the heart's trigger, and the belt.

    frames: (readouts,) as the file's counters number them.
    """
    heads = records.heads[groups[:, 0]]
    steps = np.diff(heads["acquisition_time_stamp"].astype(np.int64)).clip(0)
    # A gated cine's waits for the next heartbeat belong to no frame.
    is_counted = np.diff(frames) >= 0 if frames is not None else np.ones(len(steps), bool)
    # The user's word needs no doubts about the file's.
    own = notes if options.tr_s is None else Notes()
    if records.times_s is None:
        raw.tr_s, source, tick_s = _from_stamps(steps[is_counted], groups, header, own)
    else:
        planned_s = np.diff(records.times_s[groups[:, 0]])[is_counted]
        raw.tr_s, source, tick_s = _from_sequence(planned_s, steps[is_counted], header, own)
    if raw.tr_s:
        own.append(f"Readouts are {1000 * raw.tr_s:.4g} ms apart, by {source} (dataset.tr_s).")
    since_trigger = heads["physiology_time_stamp"][:, 0].astype(np.int64)
    # With no ECG attached, a scanner's count since the last trigger just runs on.
    has_beats = np.any(np.diff(since_trigger) < 0) if header.is_siemens else np.ptp(since_trigger)
    raw.ecg_s = since_trigger * tick_s if has_beats else None
    if options.belt is None and (trace := records.respiration(tick_s)) is not None:
        raw.belt = _at_readouts(*trace, heads["acquisition_time_stamp"] * tick_s, notes)


def _from_sequence(
    planned_s: np.ndarray, steps: np.ndarray, header: Header, notes: Notes
) -> tuple[float | None, str, float]:
    """As `_from_stamps`. A sequence's times are finer, but a scanner need not keep to them."""
    ticks_s = (SIEMENS_TICK_S,) if header.is_siemens else TICKS_S
    total_s = planned_s.sum()
    fits = [
        unit for unit in ticks_s if abs(steps.sum() * unit - total_s) <= 0.01 * total_s + 2 * unit
    ]
    is_stamped = steps.any() and (header.is_siemens or np.any(steps != 1))
    if fits or not is_stamped:
        return _mean_step(planned_s, notes), "the sequence", (fits or ticks_s)[0]
    seen = (
        f"The scan took {steps.sum() * ticks_s[0]:.4g} s by its stamps, and its sequence lasts "
        f"{total_s:.4g} s. Soft delays or ONCE blocks can do that, so the stamps are trusted."
    )
    if header.is_siemens:
        notes.append(seen)
    else:
        notes.warn(f"{seen} A tick is taken for 1 ms. If that is wrong, give dataset.tr_s.")
    return _mean_step(steps * ticks_s[0], notes), "the time stamps", ticks_s[0]


def _mean_step(steps_s: np.ndarray, notes: Notes) -> float | None:
    return mean_interval(np.concatenate([[0], np.cumsum(steps_s)]), notes)


def _from_stamps(
    steps: np.ndarray, groups: np.ndarray, header: Header, notes: Notes
) -> tuple[float | None, str, float]:
    """The time between readouts, what it is known by, and the unit of the stamps' `steps`."""
    tick_s, tr_s = SIEMENS_TICK_S if header.is_siemens else MILLISECOND, header.tr_s
    if tr_s and tr_s < SHORTEST_TR_S:
        notes.warn(
            f"The header's TR of {1000 * tr_s:.3g} ms is too short for any scanner, and is taken "
            "for seconds. If that is wrong, give dataset.tr_s."
        )
        tr_s *= 1000
    if not steps.any():
        return tr_s, "the header's TR", tick_s
    # Navigators and other slices take their turns, so a readout may come every few TRs.
    n_between = np.ptp(groups[:, 0]) / (len(groups) - 1)
    turns = (1, n_between, n_between / groups.shape[1])
    fits = [
        unit
        for unit in (tick_s, *TICKS_S)
        for count in turns
        if tr_s and abs(steps.mean() * unit / (count * tr_s) - 1) < 0.1
    ]
    if tr_s and not fits and not header.is_siemens and np.all(steps == 1):
        return tr_s, "the header's TR, as the time stamps only count the records", tick_s
    tick_s = fits[0] if fits else tick_s
    stamped = _mean_step(steps * tick_s, notes) or 0
    source = f"time stamps taken as ticks of {1000 * tick_s:g} ms"
    if tr_s and not fits:
        source += f", and not by the header's TR of {1000 * tr_s:.4g} ms"
        if not header.is_siemens:
            notes.warn(
                f"The time stamps, {steps.mean():.4g} ticks apart, disagree with the header's TR "
                f"of {1000 * tr_s:.4g} ms, which may be a whole shot's. A tick is taken for 1 ms. "
                "If that is wrong, give dataset.tr_s."
            )
    elif tr_s and abs(stamped - tr_s) * len(steps) <= 2 * tick_s:
        return tr_s, "the header's TR", tick_s
    return stamped, source, tick_s


def _at_readouts(
    time_s: np.ndarray, values: np.ndarray, readout_s: np.ndarray, notes: Notes
) -> np.ndarray | None:
    slack_s = 0.02 * np.ptp(readout_s) + 0.1
    if time_s.min() > readout_s.min() + slack_s or time_s.max() < readout_s.max() - slack_s:
        notes.append(
            "The respiration waveform does not cover the scan, and is unused (dataset.belt)."
        )
        return None
    order = np.argsort(time_s)
    return np.interp(readout_s, time_s[order], values[order])
