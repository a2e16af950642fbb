"""A breathing trace at its own sampling rate, resampled to one value a readout."""

from __future__ import annotations

import re

import numpy as np

from mocoexp.data.readers.common import limits
from mocoexp.data.readers.common.options import Options
from mocoexp.data.readers.common.raw import Raw
from mocoexp.data.readers.common.stored import Stored
from mocoexp.data.readers.common.table import Column, parse_table
from mocoexp.data.readers.formats.catalogue import Catalogue, find_file, kind_of
from mocoexp.errors import InputError

MAX_TEXT_BYTES = 2**30
MAX_MISSING = 0.1
TIME_NAME = re.compile(r"time|zeit|temps|tiempo|tempo|tijd|second|^(t|m?s|m?secs?)(?![a-z])")
TRACE_NAME = re.compile(r"resp|belt|bellow|breath|atem|atmung")
TIME_UNITS = {
    r"(?<![a-z])(ms|msecs?)(?![a-z])|millis": 1e-3,
    r"(?<![a-z])(us|μs|usecs?)(?![a-z])|micros": 1e-6,
    r"(?<![a-z])(min|minutes?)(?![a-z])": 60.0,
    r"(?<![a-z])(s|secs?|seconds?)(?![a-z])": 1.0,
}
DAY_S = 86400


def read_belt(
    raw: Raw, catalogue: Catalogue, options: Options, tr_s: float | None, notes: list[str]
) -> np.ndarray | None:
    """(readouts,) float32. A trace that the user did not ask for never stops a run."""
    n_readouts = raw.kspace.shape[1]
    if options.belt:
        columns, source = _open(catalogue, options.belt)
        return resample(columns, source, n_readouts, tr_s, options, notes)
    try:
        if "belt" in raw.extras:
            stored = raw.extras["belt"]
            return resample(_columns(stored), stored.name, n_readouts, tr_s, options, notes)
        if raw.belt is not None:
            own = [Column("", raw.belt)]
            return resample(own, "the scan's own", n_readouts, tr_s, Options(), notes)
    except InputError as error:
        notes.append(f"A breathing trace was found but is unused (dataset.belt). {error}")
    return None


def resample(
    columns: list[Column],
    source: str,
    n_readouts: int,
    tr_s: float | None,
    options: Options,
    notes: list[str],
) -> np.ndarray:
    clock, trace = _time_and_trace(columns, source, options)
    values = trace.values
    named = f"{source}, column {trace.name!r}" if trace.name else source
    if options.belt_hz is None and len(values) == n_readouts and not (clock and tr_s):
        times, wanted = np.arange(n_readouts, dtype=float), np.arange(n_readouts, dtype=float)
        notes.append(f"The breathing trace is {named}, one value a readout (dataset.belt).")
    else:
        if options.belt_hz is None and clock is None:
            raise InputError(
                f"{source} holds {len(values):,} values for {n_readouts:,} readouts, and no times. "
                "Give its sampling rate in dataset.belt_hz."
            )
        if tr_s is None:
            raise InputError(f"To line {source} up with the readouts, give dataset.tr_s.")
        if options.belt_hz is None and clock is not None:
            times = _seconds(clock, n_readouts * tr_s, source)
        else:
            times = np.arange(len(values)) / (options.belt_hz or 1)
        start_s = _start(times, options.belt_start_s, n_readouts * tr_s, source)
        wanted = start_s + np.arange(n_readouts) * tr_s
        rate = (len(times) - 1) / (np.nanmax(times) - np.nanmin(times))
        notes.append(
            f"The breathing trace is {named}, at {rate:.4g} Hz (dataset.belt_hz); the scan starts "
            f"at its time {start_s:g} s (dataset.belt_start_s)."
        )
    known = np.isfinite(values) & np.isfinite(times)
    if known.mean() < 1 - MAX_MISSING or np.ptp(values[known]) == 0:
        raise InputError(f"The breathing trace {named} never changes, or has many gaps.")
    if not known.all():
        notes.append(f"{np.count_nonzero(~known)} gaps in the breathing trace are interpolated.")
    order = np.argsort(times[known], kind="stable")
    belt = np.interp(wanted, times[known][order], values[known][order])
    peak = np.abs(belt).max()
    return (belt if 1e-12 < peak < 1e12 else belt / (peak or 1)).astype(np.float32)


def _open(catalogue: Catalogue, choice: str) -> tuple[list[Column], str]:
    found = None if choice in catalogue.openers else find_file(choice, catalogue.path)
    if found is not None:
        path = found[0]
        if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
            raise InputError(f"{path} is a workbook. Save its sheet as CSV.")
        if kind_of(path) is None:
            limits.check_size(str(path), path.stat().st_size, MAX_TEXT_BYTES)
            with limits.refusing_damage(path):
                content = path.read_bytes()
            columns = parse_table(content, path.name)
            if len(columns) == 1 and (_is_time(columns[0]) or _is_ramp(columns[0])):
                raise InputError(
                    f"{path} holds times or a count, and no trace. Check dataset.belt."
                )
            return columns, path.name
    stored = catalogue.chosen("belt", choice)
    columns = _columns(stored)
    if len(columns) == 1 and kind_of(stored.files[0]) not in ("npy", "cfl") and found is not None:
        beside = Catalogue.of(stored.files[0])
        for name in beside.named("time times t"):
            if (clock := beside.openers[name]()).size == stored.size:
                columns.insert(0, Column(name, _columns(clock)[0].values))
    return columns, stored.name


def _columns(stored: Stored) -> list[Column]:
    values = np.atleast_2d(np.squeeze(stored.load()).real.astype(float))
    if values.ndim > 2 or min(values.shape) > 16 or values.size < 2:
        raise InputError(f"{stored} is not a trace, or a few columns. Check dataset.belt.")
    return [
        Column("", column) for column in (values.T if len(values) > values.shape[1] else values)
    ]


def _is_time(column: Column) -> bool:
    name = column.name.lower()
    return column.is_clock or bool(TIME_NAME.search(name) and not TRACE_NAME.search(name))


def _is_ramp(column: Column) -> bool:
    steps = np.diff(column.values[np.isfinite(column.values)])
    return bool(steps.any() and (np.all(steps >= 0) or np.all(steps <= 0)))


def _time_and_trace(
    columns: list[Column], source: str, options: Options
) -> tuple[Column | None, Column]:
    clocks, traces = [], columns
    if len(columns) > 1:
        clocks = [c for c in columns if _is_time(c)]
        clocks = clocks or [c for c in columns if _is_ramp(c) and np.any(np.diff(c.values) != 1)]
        traces = [c for c in columns if not _is_ramp(c) and all(c is not k for k in clocks)]
    if options.belt_column is not None:
        wanted = str(options.belt_column)
        traces = [c for c in columns if c.name.casefold() == wanted.strip().casefold()]
        if not traces and wanted.isdecimal():
            traces = columns[int(wanted) :][:1]
    elif len(traces) > 1:
        traces = [c for c in traces if TRACE_NAME.search(c.name.lower())] or traces
    if len(traces) != 1:
        names = ", ".join(f"{i} {column.name}".strip() for i, column in enumerate(columns))
        raise InputError(
            f"It is not clear which column of {source} is the breathing trace ({names}). "
            "Give its name or number in dataset.belt_column."
        )
    return (clocks[0] if clocks else None), traces[0]


def _seconds(clock: Column, scan_s: float, source: str) -> np.ndarray:
    times = clock.values
    known = times[np.isfinite(times)]
    if len(known) < 2 or len(np.unique(known)) < len(known) / 2 + 0.5:
        raise InputError(
            f"The times in {source} are missing, or too coarse. Give the sampling rate in "
            "dataset.belt_hz."
        )
    if np.isnan(times[0]):  # The first row's time is where the scan starts, so it needs one.
        n_missing = np.isfinite(times).argmax()
        times = np.r_[known[0] - n_missing * np.median(np.diff(known)), times[1:]]
    if clock.is_clock:
        return np.where(times < known[0] - DAY_S / 2, times + DAY_S, times)
    for pattern, unit_s in TIME_UNITS.items():
        if re.search(pattern, (clock.unit or clock.name).lower()):
            return times * unit_s
    # Breathing cannot be followed with samples a second apart, so such steps are milliseconds.
    is_ms = np.median(np.diff(np.unique(known))) >= 1 and np.ptp(known) > 500 * scan_s
    return times / 1000 if is_ms else times


def _start(times: np.ndarray, given: float | None, scan_s: float, source: str) -> float:
    """The trace's time at the first readout: 0 if the trace has times before that, or its first."""
    first, last = float(np.nanmin(times)), float(np.nanmax(times))
    start = given if given is not None else 0.0 if first < 0 < last else first
    slack = 0.02 * scan_s + 2 * (last - first) / len(times)
    if start < first - slack or start + scan_s > last + slack or first == last:
        raise InputError(
            f"{source} runs from {first:g} to {last:g} s, which does not cover a scan of "
            f"{scan_s:.4g} s from {start:g} s. Check dataset.belt_hz, dataset.belt_start_s and "
            "dataset.tr_s."
        )
    return start
