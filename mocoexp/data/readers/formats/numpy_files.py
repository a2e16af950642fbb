"""NumPy's .npy and .npz files. Only headers are parsed; nothing is ever unpickled."""

from __future__ import annotations

import math
import shutil
import struct
import tempfile
import weakref
import zipfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Literal

import numpy as np

from mocoexp.data.readers.common import limits
from mocoexp.data.readers.common.stored import Box, Mapped, Stored, holds_numbers
from mocoexp.errors import InputError

ZIP_HEADER = struct.Struct("<26xHH")  # ends with the lengths of the name and the extra field


def open_npy(path: Path) -> Stored:
    with limits.refusing_damage(path), path.open("rb") as file:
        shape, dtype, order = _read_header(file)
        offset = file.tell()
    if not holds_numbers(dtype):
        kind = "pickled Python objects, which are never loaded" if dtype.hasobject else dtype
        raise InputError(f"{path} holds {kind}. Save one plain array of numbers with numpy.save.")
    array = Mapped(path.name, (path,), shape, dtype, path, offset, order)
    limits.check_held(str(path), offset + array.n_bytes, path.stat().st_size)
    return array


def open_npz(path: Path) -> dict[str, Stored]:
    """The archive's arrays of numbers, by name."""
    arrays: dict[str, Stored] = {}
    pickled = []
    with limits.refusing_damage(path), zipfile.ZipFile(path) as archive, path.open("rb") as file:
        for member in archive.infolist():
            if not member.filename.endswith(".npy") or member.filename.startswith("__MACOSX"):
                continue
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as stream:
                shape, dtype, order = _read_header(stream)
                offset = stream.tell()
            if not holds_numbers(dtype):
                pickled += [name] * dtype.hasobject
                continue
            held = min(member.file_size, limits.MAX_COMPRESSION * path.stat().st_size)
            limits.check_held(f"{name} in {path}", offset + math.prod(shape) * dtype.itemsize, held)
            if member.compress_type == zipfile.ZIP_STORED:
                file.seek(member.header_offset)
                lengths = ZIP_HEADER.unpack(file.read(ZIP_HEADER.size))
                offset += member.header_offset + ZIP_HEADER.size + sum(lengths)
                arrays[name] = Mapped(name, (path,), shape, dtype, path, offset, order)
            else:
                arrays[name] = Compressed(name, (path,), shape, dtype, offset, order)
    if pickled and not any(array.is_complex for array in arrays.values()):
        raise InputError(
            f"{path} holds pickled Python objects ({', '.join(pickled)}), which are never loaded. "
            "Save plain arrays of numbers with numpy.savez."
        )
    return arrays


@dataclass(frozen=True, eq=False)
class Compressed(Stored):
    """A member of a compressed archive, unpacked to a temporary file when first read."""

    offset: int
    order: Literal["C", "F"]

    @cached_property
    def unpacked(self) -> Mapped:
        spill = temporary_file(self)
        with zipfile.ZipFile(self.files[0]) as archive, archive.open(f"{self.name}.npy") as stream:
            shutil.copyfileobj(stream, spill, limits.SLAB_BYTES)
        spill.flush()
        return Mapped(self.name, self.files, self.shape, self.dtype, spill, self.offset, self.order)

    def _read(self, box: Box) -> np.ndarray:
        return self.unpacked.read(box)


def temporary_file(owner: Stored) -> IO[bytes]:
    """A nameless file with room for `owner`, which lasts as long as `owner` does."""
    if shutil.disk_usage(tempfile.gettempdir()).free < owner.n_bytes:
        raise InputError(
            f"{owner} is compressed, and {tempfile.gettempdir()} has no room to unpack it. "
            "Point the environment variable TMPDIR at a larger disk."
        )
    spill = tempfile.TemporaryFile()  # noqa: SIM115
    weakref.finalize(owner, spill.close)
    return spill


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype, Literal["C", "F"]]:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, is_fortran, dtype = np.lib.format.read_array_header_2_0(file)
    if min(shape, default=0) < 0:
        raise ValueError(f"its shape is {shape}")
    return shape, dtype, "F" if is_fortran else "C"
