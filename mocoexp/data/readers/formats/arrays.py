"""The reader of scans kept as named arrays: NumPy, MATLAB, BART and plain HDF5."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from mocoexp.data.readers.common import limits
from mocoexp.data.readers.common.axes import arrange, arrange_weights
from mocoexp.data.readers.common.options import Options
from mocoexp.data.readers.common.raw import Raw
from mocoexp.data.readers.common.stored import Paired, Stored
from mocoexp.data.readers.formats.bart import bart_axes
from mocoexp.data.readers.formats.catalogue import USUAL_NAMES, Catalogue, affixes, kind_of, plain
from mocoexp.errors import InputError

EXTRAS = ("maps", "noise", "belt", "truth")
COMPONENTS = ("kx", "ky", "kz")


def read_arrays(path: Path, catalogue: Catalogue, options: Options, notes: list[str]) -> Raw:
    found = find_arrays(path, catalogue, options)
    kspace = _complex(found["kspace"], notes)
    limits.check_size(f"The k-space {kspace}", kspace.n_bytes, limits.MAX_KSPACE_BYTES)
    parts = [found[name] for name in ("trajectory", *COMPONENTS) if name in found]
    notes.append(f"The trajectory is {', '.join(map(str, parts))} (dataset.trajectory).")
    points = load_trajectory(parts, notes)

    is_bart = kspace.files[-1].suffix == ".hdr"
    prefix, suffix = affixes(kspace.name, "kspace") or ("", "")
    is_binned = suffix == "m" if is_bart else prefix == "b"
    axes = options.axes or (bart_axes(kspace, points, is_binned) if is_bart else None)
    samples_first = is_bart or kind_of(path) in ("mat5", "mat73")
    arranged, trajectory, names = arrange(
        kspace, np.squeeze(points), axes, options, samples_first, notes
    )
    raw = Raw(arranged, trajectory, extras={role: found[role] for role in EXTRAS if role in found})
    if "weights" in found:
        raw.weights = arrange_weights(found["weights"], arranged, names)
        raw.weights_are = "root" if plain(found["weights"].name).endswith(f"dcf2{suffix}") else None
        notes.append(f"The weights are {found['weights']} (dataset.weights).")

    sizes = arranged.sizes
    for name in sizes.keys() & {"partitions", "slow_partitions"}:
        order = "for each spoke in turn" if name == "partitions" else "one after another"
        notes.append(f"The {sizes[name]} partitions were acquired {order} (dataset.axes).")
        if name not in names:
            raw.trajectory = with_partitions(
                trajectory, arranged.index_along(name) - sizes[name] // 2
            )
    outer = "frames" if is_binned and options.axes is None and "bins" not in sizes else "bins"
    if outer in sizes:
        raw.states, raw.n_frames = arranged.index_along(outer), sizes[outer]
        notes.append(
            f"The set was saved in {sizes[outer]} bins and has lost its time order: each frame is "
            "a bin (dataset.axes)."
        )
    elif "frames" in sizes:
        raw.n_frames = sizes["frames"]
    return raw


def find_arrays(path: Path, catalogue: Catalogue, options: Options) -> dict[str, Stored]:
    """The scan's arrays by role. Siblings share k-space's affixes: x_datam goes with x_trajm."""
    kspace = _find_kspace(path, catalogue, options)
    found = {"kspace": kspace}
    around = affixes(kspace.name, "kspace") or (plain(kspace.name), "")
    if not catalogue.named(USUAL_NAMES["trajectory"], *around):
        around = ("", "")
    for role in ("trajectory", "weights", *EXTRAS):
        choice = getattr(options, role)
        if choice is None:
            names = catalogue.named(USUAL_NAMES[role], *around)
            if role == "trajectory" and not names:
                parts = {name: catalogue.only(role, catalogue.named(name)) for name in COMPONENTS}
                if parts["kx"] and parts["ky"]:
                    found |= {name: part for name, part in parts.items() if part}
                    continue
                names = catalogue.candidates(role)
            array = catalogue.only(role, names)
            if array is not None and (array.size > 1 or role == "trajectory"):
                found[role] = array
        elif choice and role not in EXTRAS:
            found[role] = catalogue.chosen(role, choice)
    if not found.keys() & {"trajectory", "kx"}:
        raise InputError(
            f"Found no trajectory (such as coord, traj or k) for {kspace.name}: "
            f"{catalogue.contents()}. Name it in dataset.trajectory."
        )
    for array in found.values():
        if array.size == 0:
            raise InputError(f"The array {array} in {array.files[0]} is empty. Export it again.")
    return found


def load_trajectory(parts: list[Stored], notes: list[str]) -> np.ndarray:
    """Real float32 points, with the components along one axis."""
    if len({part.shape for part in parts}) > 1:
        raise InputError(f"The sizes of {', '.join(map(str, parts))} disagree.")
    points = parts[0].load() if len(parts) == 1 else np.stack([part.load() for part in parts], -1)
    if np.iscomplexobj(points):
        if np.any(points.imag) and (parts[0].files[-1].suffix != ".hdr" or len(points) > 3):
            notes.append(
                "The trajectory is complex, and is read as kx + i ky (dataset.components)."
            )
            points = np.stack([points.real, points.imag], -1)
        points = points.real
    with np.errstate(over="ignore"):  # The infinities that result are refused later.
        return points.astype(np.float32, copy=False)


def with_partitions(trajectory: np.ndarray, kz: np.ndarray) -> np.ndarray:
    """An in-plane trajectory with each readout's partition as its third component."""
    if trajectory.shape[2] > 2 and np.any(trajectory[..., 2:]):
        raise InputError(
            "dataset.axes names a partition axis that the trajectory lacks, yet the trajectory is "
            "already 3D. Check dataset.axes."
        )
    column = np.broadcast_to(kz.astype(np.float32)[:, None, None], (*trajectory.shape[:2], 1))
    return np.concatenate([trajectory[..., :2], column], -1)


def _find_kspace(path: Path, catalogue: Catalogue, options: Options) -> Stored:
    if options.kspace:
        return catalogue.chosen("kspace", options.kspace)
    if kind_of(path) in ("npy", "cfl"):
        if any(plain(path.stem) in USUAL_NAMES[role].split() for role in ("trajectory", "weights")):
            raise InputError(f"{path} is not k-space. Name the data file in dataset.path.")
        return catalogue.openers[path.stem]()
    kspace = catalogue.only("kspace", catalogue.candidates("kspace"))
    if kspace is None:
        raise InputError(
            f"Found no k-space (such as ksp, kdata or data): {catalogue.contents()}. "
            "Check dataset.path, or name the array in dataset.kspace."
        )
    return kspace


def _complex(kspace: Stored, notes: list[str]) -> Stored:
    if kspace.is_complex:
        return kspace
    if kspace.shape[-1:] != (2,):
        raise InputError(
            f"The k-space {kspace} is real, so its phase is lost. Save it as complex numbers, or "
            "name the right array in dataset.kspace."
        )
    notes.append(f"The last axis of {kspace} is read as real and imaginary parts.")
    return Paired.of(kspace)
