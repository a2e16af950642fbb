"""BART's pairs of .hdr and .cfl files, which the UCSF sets use too."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from mocoexp.data.readers.common import limits
from mocoexp.data.readers.common.stored import Mapped, Stored
from mocoexp.errors import InputError

MAX_HEADER_BYTES = 2**16
MAX_DIMENSIONS = 32
DIMENSIONS = {1: "samples", 2: "readouts", 3: "coils", 5: "encodes", 10: "frames", 13: "slices"}
BINNED_DIMENSIONS = DIMENSIONS | {5: "bins", 6: "encodes"}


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


def bart_axes(kspace: Stored, trajectory: np.ndarray, is_binned: bool) -> tuple[str, ...] | None:
    """The names of k-space's axes longer than 1, if both arrays keep to BART's dimensions."""
    names = dict(BINNED_DIMENSIONS if is_binned else DIMENSIONS)
    if kspace.shape[0] != 1 or len(trajectory) not in (2, 3) or trajectory.ndim < 3:
        return None
    if kspace.shape[1:3] != trajectory.shape[1:3] or trajectory.shape[3:4] > (1,):
        return None
    if trajectory.ndim > 13 and np.ptp(trajectory[-1].real, axis=12).any():
        names[13] = "partitions"
    long = [dimension for dimension, size in enumerate(kspace.shape) if size > 1]
    return tuple(names[dimension] for dimension in long) if names.keys() >= set(long) else None
