"""What kind of file a path is, judged by its content, and which of its arrays is which."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import h5py

from mocoexp.data.readers.common import limits
from mocoexp.data.readers.common.options import Choice
from mocoexp.data.readers.common.stored import Stored, open_hdf5
from mocoexp.data.readers.formats import vendors
from mocoexp.data.readers.formats.bart import open_cfl
from mocoexp.data.readers.formats.matlab import open_datasets, open_mat5
from mocoexp.data.readers.formats.numpy_files import open_npy, open_npz
from mocoexp.data.readers.schemes.names import LISTED
from mocoexp.errors import InputError

KINDS = {
    "folder": "a folder of arrays",
    "npy": "NumPy .npy files",
    "npz": "a NumPy .npz archive",
    "cfl": "BART .cfl files",
    "mat5": "a MATLAB v5-v7 file",
    "mat73": "a MATLAB v7.3 file",
    "hdf5": "an HDF5 file of named arrays",
    "uw": "a UW-Madison MRI_Raw file",
    "mrd": "an ISMRMRD file",
    "siemens": "a Siemens raw file",
    "seq": "a Pulseq sequence",
}
# In order of preference. Case and underscores do not count.
USUAL_NAMES = {
    "kspace": "ksp kspace kdata kspacedata kspdata rawdata raw data ks kus y signal",
    "trajectory": "coord coords coordinates traj trajectory ktraj kloc klocs kspaceloc k trj",
    "weights": "dcf dcf2 dcomp dcw densitycomp densitycompensation density weights weight w wi",
    "maps": "mps maps smaps smap sens sensitivities sensmaps coilmaps coilsens csm b1",
    "noise": "noise noisedata noisescan",
    "belt": "resp belt bellows respiration breathing respsignal",
    "truth": "truth groundtruth",
}
CONTAINER_SUFFIXES = (".h5", ".hdf5", ".mrd", ".mat", ".npz")


def locate(path: str | Path) -> Path:
    """The file or folder meant: a BART name has no suffix, and a folder may hold one file."""
    path = _expanded(str(path))
    with limits.refusing_damage(path):
        if not path.is_file() and Path(f"{path}.hdr").is_file():
            return Path(f"{path}.hdr")
        if not path.exists():
            raise InputError(f"{path} does not exist. Check dataset.path.")
        if not path.is_dir() or Catalogue.of(path).candidates("kspace"):
            return path
        inside = _visible_files(path, CONTAINER_SUFFIXES)
        inside = inside or [f for f in _visible_files(path, (".dat",)) if kind_of(f) == "siemens"]
    if len(inside) > 1:
        names = _listing([file.name for file in inside])
        raise InputError(f"{path} holds several files ({names}). Name one in dataset.path.")
    return inside[0] if inside else path


def kind_of(path: Path) -> str | None:
    """A key of `KINDS`, or None for any other file."""
    if path.is_dir():
        return "folder"
    if not path.is_file():
        return None
    if path.suffix in (".cfl", ".hdr"):  # A .cfl file is bare numbers, with no mark of its own.
        return "cfl"
    with limits.refusing_damage(path):
        with path.open("rb") as file:
            start = file.read(128)
        if start.startswith(b"\x93NUMPY"):
            return "npy"
        if start.startswith(b"PK"):
            return "npz"
        if vendors.is_siemens(start):
            return "siemens"
        if path.suffix.lower() == ".seq" or start.startswith(b"# Pulseq sequence file"):
            return "seq"
        if h5py.is_hdf5(path):
            with open_hdf5(path) as file:
                if start.startswith(b"MATLAB") or any(
                    "MATLAB_class" in getattr(item, "attrs", ()) for item in file.values()
                ):
                    return "mat73"
                if isinstance(file.get("Kdata"), h5py.Group):
                    return "uw"
                return "mrd" if mrd_groups(file) else "hdf5"
    return "mat5" if start.startswith(b"MATLAB") or start[124:] in (b"\0\1IM", b"\1\0MI") else None


def mrd_groups(file: h5py.File) -> list[str]:
    """The groups that hold ISMRMRD acquisitions."""
    return [
        name
        for name, group in file.items()
        if isinstance(group, h5py.Group)
        and isinstance(group.get("data"), h5py.Dataset)
        and "head" in (group["data"].dtype.names or ())
    ]


@dataclass(frozen=True)
class Catalogue:
    """The arrays of a file or folder by name. A folder's files are opened only when chosen."""

    path: Path
    openers: dict[str, Callable[[], Stored]]

    @classmethod
    def of(cls, path: Path) -> Catalogue:
        """A .npy or .cfl file brings in its siblings of the same kind."""
        kind = kind_of(path)
        openers: dict[str, Callable[[], Stored]] = {}
        if kind in ("folder", "npy", "cfl"):
            folder = path if kind == "folder" else path.parent
            if kind != "npy":
                for file in _visible_files(folder, (".cfl", ".hdr")):
                    openers[file.stem] = partial(open_cfl, file)
            if kind != "cfl":
                for file in _visible_files(folder, (".npy",)) + [path] * (kind == "npy"):
                    openers[file.stem] = partial(open_npy, file)
            return cls(folder, openers)
        if kind in (None, "seq"):
            raise InputError(_unknown(path))
        if kind == "siemens":
            return cls(path, {})
        if kind == "npz":
            arrays = open_npz(path)
        else:
            arrays = open_mat5(path) if kind == "mat5" else open_datasets(path, kind == "mat73")
        return cls(path, {name: partial(arrays.__getitem__, name) for name in arrays})

    def without(self, names: Iterable[Choice]) -> Catalogue:
        """Less the arrays of these names or files, which the user has given a role."""
        taken = {re.sub(r"\.(npy|cfl|hdr)$", "", name).replace(".", "/") for name in names if name}
        return Catalogue(self.path, {k: get for k, get in self.openers.items() if k not in taken})

    def contents(self) -> str:
        return f"{self.path} holds {_listing(list(self.openers)) or 'no arrays'}"

    def advice(self) -> str | None:
        """What to do, if this is a vendor's own file or folder."""
        if self.path.is_dir():
            with limits.refusing_damage(self.path):
                return vendors.advice_for_names(self.path, (f.name for f in self.path.iterdir()))
        if kind_of(self.path) == "hdf5" and _holds_mrd_images(self.path, self.openers):
            return (
                f"{self.path} holds ISMRMRD images, not k-space. Name the raw file that they were "
                "made from."
            )
        arrays = [array for opener in self.openers.values() if (array := opener()).size > 64]
        is_bytes = all(array.dtype.itemsize == 1 for array in arrays)
        if kind_of(self.path) != "hdf5" or any(array.is_complex for array in arrays):
            return None
        return vendors.advice_for_container(self.path, self.openers, is_bytes)

    def named(self, names: str, prefix: str = "", suffix: str = "") -> list[str]:
        """The arrays called prefix + name + suffix, for the first of `names` that has any."""
        for name in names.split():
            if found := [key for key in self.openers if plain(key) == prefix + name + suffix]:
                return found
        return []

    def candidates(self, role: str) -> list[str]:
        """The arrays with a usual name of the role or, failing that, with one inside theirs."""
        return self.named(USUAL_NAMES[role]) or [
            key for key in self.openers if affixes(key, role) is not None
        ]

    def only(self, role: str, found: list[str]) -> Stored | None:
        if len(found) > 1:
            raise InputError(
                f"Several arrays in {self.path} could be the {role}: {_listing(found)}. "
                f"Name one in dataset.{role}."
            )
        return self.openers[found[0]]() if found else None

    def chosen(self, role: str, choice: str) -> Stored:
        """The array that a user named: a variable here, a file, or FILE:VARIABLE."""
        for name in (choice, choice.replace(".", "/")):
            if name in self.openers:
                return self.openers[name]()
        path, variable = self.outside(role, choice)
        kind = kind_of(path)
        if kind in ("npy", "cfl"):
            return open_npy(path) if kind == "npy" else open_cfl(path)
        other = Catalogue.of(path)
        if variable is not None:
            found = [name for name in other.openers if name == variable.replace(".", "/")]
        else:
            found = other.named(USUAL_NAMES[role] + " images img" * (role == "truth"))
            found = found or [name for name, get in other.openers.items() if get().size > 4]
        if len(found) != 1:
            raise InputError(f"{other.contents()}. Name one as dataset.{role}=FILE:VARIABLE.")
        return other.openers[found[0]]()

    def outside(self, role: str, choice: str) -> tuple[Path, str | None]:
        if (found := find_file(choice, self.path)) is None:
            names = f" The names of trajectories are {LISTED}, and cartesian." * (
                role == "trajectory"
            )
            raise InputError(
                f"dataset.{role}={choice} is neither a file nor an array of the scan: "
                f"{self.contents()}.{names}"
            )
        return found


def find_file(choice: Choice, scan_path: Path) -> tuple[Path, str | None] | None:
    """The file and variable in FILE[:VARIABLE], looked for here and then beside the scan."""
    if not choice:
        return None
    beside = scan_path if scan_path.is_dir() else scan_path.parent
    name, _, variable = choice.rpartition(":")
    for text, inside in ((choice, None), (name, variable), (f"{choice}.hdr", None)):
        for path in (_expanded(text), beside / text):
            with suppress(OSError):
                if path.is_file():
                    return path, inside
    return None


def find_sequence(choice: str | None, scan_path: Path) -> Path | None:
    """The Pulseq file that `dataset.trajectory` names, or else the namesake of a Siemens file."""
    if choice is None:
        beside = scan_path.parent / f"{scan_path.stem}.seq"
        return beside if kind_of(scan_path) == "siemens" and beside.is_file() else None
    found = find_file(choice, scan_path)
    return found[0] if found and kind_of(found[0]) == "seq" else None


def plain(name: str) -> str:
    """A name without its group, suffix, case or separators."""
    name = re.sub(r"\.(npy|cfl)$", "", name.rsplit("/", 1)[-1])
    return re.sub(r"[\W_]", "", name.lower())


def affixes(name: str, role: str) -> tuple[str, str] | None:
    """What surrounds a usual name: ('b', '') for bksp, ('scan1', 'm') for scan1_datam."""
    simple = plain(name)
    if simple in USUAL_NAMES[role].split():
        return "", ""
    others = [names for other, names in USUAL_NAMES.items() if other != role]
    usual_elsewhere = [word for names in others for word in names.split() if len(word) > 2]
    inside = [word for word in USUAL_NAMES[role].split() if len(word) > 2 and word in simple]
    if not inside or simple in usual_elsewhere:
        return None
    # The last usual name decides: raw_data_traj is a trajectory, and lung_dcf_test_data is data.
    word = max(inside, key=lambda word: (simple.rfind(word) + len(word), len(word)))
    prefix, _, suffix = simple.rpartition(word)
    return None if any(other in suffix for other in usual_elsewhere) else (prefix, suffix)


def _holds_mrd_images(path: Path, names: Iterable[str]) -> bool:
    with limits.refusing_damage(path), open_hdf5(path) as file:
        headers = (file[name].parent.get("header") for name in names if name.endswith("/data"))
        return any(
            isinstance(header, h5py.Dataset) and "image_type" in (header.dtype.names or ())
            for header in headers
        )


def _expanded(text: str) -> Path:
    try:
        return Path(text).expanduser()
    except RuntimeError:  # The name starts with a tilde, but not with a user's name.
        return Path(text)


def _visible_files(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    with limits.refusing_damage(folder):
        files = [file for file in folder.iterdir() if not file.name.startswith(".")]
    return sorted(file for file in files if file.suffix.lower() in suffixes)


def _listing(names: list[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + (", ..." if len(names) > most else "")


def _unknown(path: Path) -> str:
    if path.is_file() and path.stat().st_size == 0:
        return f"{path} is empty. Copy or export it again."
    if kind_of(path) == "seq":
        return (
            f"{path} is a Pulseq sequence, and holds no samples. Name the raw file in "
            "dataset.path, and this one in dataset.trajectory."
        )
    start = b""
    if path.is_file():
        with limits.refusing_damage(path), path.open("rb") as file:
            start = file.read(132)
    return vendors.advice_for_file(path, start) or (
        f"{path} is damaged, or is not a format that mocoexp reads: .npy, .npz, MATLAB, BART, "
        "ISMRMRD, Siemens .dat, UW-Madison or plain HDF5. Convert another vendor's raw file to "
        f"ISMRMRD first, with {vendors.CONVERTERS}."
    )
