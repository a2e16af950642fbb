"""Telling scanners' own files by their marks, and what to do with those that are not read."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterable
from pathlib import Path

CONVERTERS = "ge_to_ismrmrd, philips_to_ismrmrd or bruker_to_ismrmrd"
SPECTROSCOPY = "holds spectroscopy, which mocoexp does not reconstruct."
# By a file's name.
FOREIGN_FILES = {
    r".*\.7(\.(anon|gz|bz2|[0-9]+))?|scanarchive.*": ("a GE raw file", "ge_to_ismrmrd"),
    r".*\.(raw|lab|sin|data|list)": ("a Philips raw file", "philips_to_ismrmrd"),
    r"fid|ser|acqp|method|rawdata\.job[0-9]+": ("a Bruker raw file", "bruker_to_ismrmrd"),
}


def has_measurement_table(start: bytes) -> bool:
    """Whether a file starts as Siemens' do from VD on."""
    if len(start) < 24:
        return False
    mark, count, offset = struct.unpack_from("<II8xQ", start)
    return mark < 10000 and 0 < count <= 64 and 0 < offset <= 2**20 and offset % 512 == 0


def is_siemens(start: bytes) -> bool:
    is_older = re.match(rb".{4}[\x01-\x40]\0\0\0[A-Za-z]{4,16}\0", start, re.DOTALL)
    return bool(is_older) or has_measurement_table(start)


def advice_for_file(path: Path, start: bytes) -> str | None:
    """Why a file that is not of a known format cannot be read, if its kind is recognised."""
    if start[128:132] == b"DICM" or re.search(r"\.(dcm|ima|nii|nii\.gz)$", path.name.lower()):
        return f"{path} holds images, not k-space. Export the raw data from the scanner."
    if re.search(r"\.(rda|sdat|spar)$", path.name.lower()):
        return f"{path} {SPECTROSCOPY}"
    if re.search(b"GE_MED_NMR|INVALIDNMR", start):
        return advice_for_names(path, ["P00000.7"])
    if start.startswith(b"yardl"):
        return f"{path} is an MRD stream of version 2. Convert it to ISMRMRD's HDF5 form first."
    return advice_for_names(path, [path.name])


def advice_for_names(path: Path, names: Iterable[str]) -> str | None:
    """The same, from the name of a file or the names in a folder."""
    for name in names:
        for pattern, (kind, converter) in FOREIGN_FILES.items():
            if re.fullmatch(pattern, name.lower()):
                return (
                    f"{path} looks like {kind}, which mocoexp does not read. Convert it to ISMRMRD "
                    f"first, with {converter}."
                )
    return None


def advice_for_container(path: Path, array_names: Iterable[str], is_bytes: bool) -> str | None:
    """The same for an HDF5 file. is_bytes: its arrays hold bare bytes, and no samples."""
    if is_bytes and any(re.match("Data/Acquisition|Header/Download", n) for n in array_names):
        return advice_for_names(path, ["ScanArchive"])
    return advice_for_names(path, [path.name]) or (
        f"{path} holds only packed bytes, as a vendor's own HDF5 file does. Convert it to ISMRMRD "
        f"first, with a converter such as {CONVERTERS}."
        if is_bytes
        else None
    )
