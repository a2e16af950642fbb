"""BART's pairs of .hdr and .cfl files, which the UCSF sets use too."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from mocoexp.data.readers.common import limits
from mocoexp.data.readers.common.arranged import Names
from mocoexp.data.readers.common.notes import Notes
from mocoexp.data.readers.common.stored import Mapped, Stored
from mocoexp.errors import InputError

MAX_HEADER_BYTES = 2**16
MAX_DIMENSIONS = 32
# What BART keeps in each dimension of a non-Cartesian scan.
MEANINGS = (
    *("components", "samples", "readouts", "coils", "sets of maps", "echoes", "coefficients"),
    *("second coefficients", "iterations", "chemical shifts", "frames", "breathing bins"),
    *("levels", "slices", "averages", "batches"),
)
ECHO, TIME, SECOND_TIME, SLICE, AVERAGE = 5, 10, 11, 13, 14
AXES = {1: "samples", 2: "readouts", 3: "coils", ECHO: "encodes", TIME: "frames"}
AXES |= {SECOND_TIME: "bins", SLICE: "slices", AVERAGE: "averages"}
BINNED_AXES = AXES | {5: "bins", 6: "encodes"}
# Encoded slices add up in one partition, and partly cancel in the others.
PARTITION_CONTRAST = 3


def open_cfl(path: Path) -> Stored:
    """`path` names either file of the pair. Trailing dimensions of size 1 are dropped."""
    header, data = path.with_suffix(".hdr"), path.with_suffix(".cfl")
    if not header.is_file():
        raise InputError(f"{data} needs its header {header.name} beside it.")
    with limits.refusing_damage(header), header.open("rb") as file:
        text = file.read(MAX_HEADER_BYTES).decode("utf-8-sig", "replace")
    shape = parse_dimensions(text, header)
    if other := re.search(r"^#\s*Data\s*\n([^#\r\n\0]+)", text, re.MULTILINE):
        data = header.parent / other[1].strip()
    array = Mapped(data.name, (data, header), shape, np.dtype("<c8"), data, 0, "F")
    with limits.refusing_damage(data):
        held = data.stat().st_size
    limits.check_held(str(data), array.n_bytes, held)
    if held > array.n_bytes:
        raise InputError(
            f"{data} holds {held:,} bytes, but the sizes {shape} in {header.name} make "
            f"{array.n_bytes:,} of complex64. The two files do not belong together."
        )
    return array


def parse_dimensions(text: str, header: Path) -> tuple[int, ...]:
    found = re.search(r"^#\s*Dimensions\s*[\r\n]([^\r\n]*)", text, re.MULTILINE | re.IGNORECASE)
    words = found[1].split() if found else []
    if not 0 < len(words) <= MAX_DIMENSIONS or not all(
        re.fullmatch("0*[1-9][0-9]{0,17}", word[:40]) for word in words
    ):
        raise InputError(
            f"{header} is not a BART header: it needs the line '# Dimensions' and then a line "
            "of positive whole numbers."
        )
    shape = [int(word) for word in words]
    while len(shape) > 1 and shape[-1] == 1:
        shape.pop()
    return tuple(shape)


def bart_axes(
    kspace: Stored, trajectory: np.ndarray | None, is_binned: bool, notes: Notes
) -> tuple[Names, Names] | None:
    """The names of the axes longer than 1 of k-space and of the trajectory, if both keep to BART's
    dimensions."""
    names, sizes = dict(BINNED_AXES if is_binned else AXES), (*kspace.shape, 1, 1, 1)
    own = (3, *sizes[:2]) if trajectory is None else trajectory.shape
    places = dict(names)
    if sizes[0] > 1 and sizes[2] == 1 and own[1:3] == sizes[:2]:  # as `bart twixread` leaves it
        names |= {0: "samples", 1: "readouts"}
    elif sizes[0] > 1 or (trajectory is not None and own[1:3] != sizes[1:3]):
        return None
    if own[0] not in (2, 3) or len(own) < 3 or own[3:4] > (1,) or len(kspace.shape) > len(MEANINGS):
        return None
    if any(size > 1 and (size,) != sizes[at : at + 1] for at, size in enumerate(own) if at > 3):
        return None
    if trajectory is not None and len(own) > SLICE and np.ptp(trajectory[-1], axis=12).any():
        names[SLICE] = "partitions" if own[0] == 3 else "slices"
    long = [dimension for dimension, size in enumerate(kspace.shape) if size > 1]
    for dimension in long:
        if dimension not in names:
            names[dimension] = "encodes"
            notes.append(
                f"BART's dimension {dimension} holds {sizes[dimension]} {MEANINGS[dimension]}, "
                "which are treated as encodes (dataset.encode)."
            )
    axes = tuple(names[dimension] for dimension in long)
    if twice := [at for at in long if axes.count(names[at]) > 1]:
        raise InputError(
            f"{kspace.files[0]} holds "
            f"{' and '.join(f'{MEANINGS[at]} in dimension {at}' for at in twice)}, and mocoexp can "
            "choose along only one of them. Take one with `bart slice`, or set dataset.axes."
        )
    if {TIME, SECOND_TIME} <= set(long):
        notes.warn(
            f"Dimension 10 holds {sizes[TIME]} heartbeat bins, as `bart bin` writes them. They are "
            "merged within each breathing bin, which blurs the heart. To take one, set "
            f"dataset.axes=[{','.join(axes).replace('frames', 'encodes')}] and dataset.encode."
        )
    places = names | {0: "components", 1: places[1], 2: places[2]}
    return axes, tuple(places[at] for at, size in enumerate(own) if size > 1)


def check_slices(
    kspace: Stored, stored: Stored, trajectory: np.ndarray, axes: Names, notes: Notes
) -> None:
    """Refuse simultaneous slices, whose dimension holds Fourier sums of them and not the slices."""
    if "slices" not in axes or trajectory.ndim <= SLICE:
        return
    with limits.refusing_damage(stored.files[-1]), stored.files[-1].open("rb") as file:
        is_multiband = re.search(rb"\ntraj [^\n]*-m", file.read(MAX_HEADER_BYTES))
    box = [slice(None), slice(None), slice(16), slice(None), *[slice(1)] * (len(kspace.shape) - 4)]
    box[SLICE] = slice(None)
    values = np.abs(np.moveaxis(kspace.read(tuple(box)), SLICE, 0).astype(complex)) ** 2
    *others, strongest = np.sort(values.reshape(len(values), -1).sum(1))
    cures = (
        f"set dataset.axes=[{','.join(axes)}]. Otherwise separate the slices first, as `bart pics "
        "-M` does, or read them as a thin volume by naming that axis slow_partitions."
    )
    turns = np.ptp(trajectory, axis=SLICE).any()
    if is_multiband or turns or strongest > PARTITION_CONTRAST * np.median(others):
        raise InputError(
            f"{kspace.files[0]} seems to hold simultaneous slices (`bart traj -m`): each entry of "
            f"dimension 13 is a sum of all {len(values)}. If they are plain slices, {cures}"
        )
    notes.warn(
        "The trajectory has a dimension of slices, as that of simultaneous slices does (`bart traj "
        f"-m`), and the image would then mix them. If they are plain slices, {cures}"
    )
