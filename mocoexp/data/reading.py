"""A user's raw file into a `Scan`, whatever its format."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from mocoexp.constraints import ArgumentsOf
from mocoexp.data.readers.common.arranged import Arranged
from mocoexp.data.readers.common.axes import arrange_weights
from mocoexp.data.readers.common.notes import Notes, showing_notes
from mocoexp.data.readers.common.options import ARRAYS, Options
from mocoexp.data.readers.common.stored import Stored
from mocoexp.data.readers.formats.arrays import find_arrays, read_arrays
from mocoexp.data.readers.formats.catalogue import (
    KINDS,
    Catalogue,
    find_file,
    find_sequence,
    kind_of,
    locate,
)
from mocoexp.data.readers.formats.uw import read_uw
from mocoexp.data.readers.inference.assembly import infer_scan
from mocoexp.data.readers.records.noise import named_noise
from mocoexp.data.readers.records.reading import read_mrd, read_siemens
from mocoexp.data.scan import Scan
from mocoexp.errors import InputError

# Keys that mean nothing for a format that names its own arrays and axes.
FOREIGN_KEYS = {
    "uw": ("axes", "kspace", "trajectory", "partitions", "measurement"),
    "mrd": ("axes", "samples", "measurement"),
    "siemens": ("axes", "samples", "kspace"),
}


def read_scan(
    path: str | Path,
    *,
    frames: Any = None,
    frame_s: Any = None,
    **keys: Annotated[Any, ArgumentsOf(Options)],
) -> Scan:
    """Open a scan, leaving its k-space on disk. `keys` are those of conf/dataset/file.yaml.

    frames, frame_s: those that the scan will be cut into, if not the file's own.
    """
    keys |= {"frames": frames, "frame_s": frame_s}
    options, path = Options.from_keys(keys), locate(str(path))
    catalogue, kind = Catalogue.of(path), kind_of(path) or ""
    for key in FOREIGN_KEYS.get(kind, ("measurement",)):
        if getattr(options, key) is not None:
            raise InputError(f"dataset.{key} does not apply to {KINDS[kind]}. Leave it out.")
    notes = Notes()
    notes.append(f"{path} is read as {KINDS[kind]}.")
    # Damaged numbers may overflow on their way to the check that refuses them.
    with np.errstate(all="ignore"), showing_notes(notes, notes.warnings):
        if kind == "uw":
            raw = read_uw(path, options, notes)
        else:
            read = {"mrd": read_mrd, "siemens": read_siemens}.get(kind, read_arrays)
            raw = read(path, catalogue, options, notes)
        if kind in FOREIGN_KEYS and options.weights:
            weights = catalogue.chosen("weights", options.weights)
            raw.weights = arrange_weights(weights, _layout(raw.kspace.shape[1:], path))
        if options.noise and options.noise not in catalogue.openers:
            raw.noise = named_noise(options.noise, path, raw, notes)
            options = options if raw.noise is None else replace(options, noise=False)
        return infer_scan(raw, catalogue, options, notes)


def source_files(path: str | Path, **keys: Any) -> list[Path]:
    """Every file that `read_scan` would read with these keys."""
    options, path = Options.from_keys(keys), locate(str(path))
    files = [path]
    if kind_of(path) in ("folder", "npy", "cfl"):
        catalogue = Catalogue.of(path)
        arrays = find_arrays(path, catalogue, options).values()
        files = [file for array in arrays for file in array.files]
    else:
        catalogue = Catalogue(path, {})
    for role in ARRAYS:
        choice = getattr(options, role)
        found = find_file(choice, path)
        if choice in catalogue.openers or (found and kind_of(found[0]) == "cfl"):
            files += catalogue.chosen(role, choice).files
        elif found:
            files.append(found[0])
    if sequence := find_sequence(options.trajectory, path):
        files.append(sequence)
    return list(dict.fromkeys(files))


def _layout(shape: tuple[int, ...], path: Path) -> Arranged:
    """The axes (readouts, samples), for weights that come from outside a scan's own file."""
    names = tuple(name for name, n in zip(("readouts", "samples"), shape, strict=True) if n > 1)
    return Arranged(Stored("", (path,), shape, np.dtype(np.complex64)), names, {})
