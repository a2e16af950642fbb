"""Noise scans: among a scan's own records, in an earlier measurement, or in another file."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from mocoexp.data.readers.common.notes import Notes
from mocoexp.data.readers.common.raw import Raw
from mocoexp.data.readers.common.records import NOISE, Records, flagged, kept_lengths
from mocoexp.data.readers.formats.catalogue import find_file, kind_of
from mocoexp.data.readers.formats.mrd import open_mrd, sort_groups
from mocoexp.errors import InputError

MAX_NOISE_RECORDS = 1024


def noise_in(records: Records, raw: Raw, is_all_noise: bool = False) -> np.ndarray | None:
    """(coils, samples) at the dwell time of `raw`, from the records that have its coils."""
    heads, parts = records.heads, []
    is_usable = heads["active_channels"] == raw.kspace.shape[0]
    chosen = np.flatnonzero(is_usable & (flagged(heads, NOISE) | is_all_noise))[:MAX_NOISE_RECORDS]
    for head, values in zip(heads[chosen], records.samples.fetch(chosen), strict=True):
        own, wanted = float(head["sample_time_us"]), raw.dwell_us
        scale = (own / wanted) ** 0.5 if own > 0 and wanted > 0 else 1
        parts.append(values[:, head["discard_pre"] :][:, : kept_lengths(head)] * scale)
    return np.concatenate(parts, 1) if parts else None


def named_noise(choice: str, scan_path: Path, raw: Raw, notes: Notes) -> np.ndarray | None:
    """The noise of the raw file or ISMRMRD group that the user named; None if it is an array."""
    found = (scan_path, choice) if _has_group(scan_path, choice) else find_file(choice, scan_path)
    if found is None or kind_of(found[0]) not in ("mrd", "siemens"):
        return None
    if found[1] is not None and not _has_group(*found):
        return None
    sizes = set()
    for records in _parts(*found):
        has_flags = bool(flagged(records.heads, NOISE).any())
        noise = noise_in(records, raw, is_all_noise=not has_flags)
        if noise is not None and (has_flags or _is_even(noise)):
            notes.append(f"The noise scan is {choice} (dataset.noise).")
            return noise
        sizes |= set(records.heads["active_channels"][flagged(records.heads, NOISE)].tolist())
    cause = f"its noise has {min(sizes)} coils" if sizes else "it holds no noise records with them"
    raise InputError(
        f"dataset.noise={choice} does not fit the scan's {raw.kspace.shape[0]} coils: {cause}. "
        "Name the noise scan of the same session, or set dataset.noise=false."
    )


def _has_group(path: Path, name: str | None) -> bool:
    return kind_of(path) == "mrd" and any(name in names for names in sort_groups(path))


def _parts(path: Path, group: str | None) -> Iterator[Records]:
    if kind_of(path) == "siemens":
        from mocoexp.data.readers.formats import siemens

        for span in siemens.measurement_spans(path):
            with suppress(siemens.EmptyMeasurement):
                yield siemens.open_siemens(path, span, Notes())
    else:
        scans, noise_scans = sort_groups(path)
        yield from (open_mrd(path, name) for name in noise_scans + scans if group in (None, name))


def _is_even(values: np.ndarray) -> bool:
    """Whether no sample stands out as an echo does."""
    power = np.square(np.abs(values.astype(complex)))
    return bool(np.all(power.max(1) <= 40 * np.median(power, 1)))
