"""The reader of scans kept as named arrays: NumPy, MATLAB, BART and plain HDF5."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from mocoexp.data.readers.common import limits
from mocoexp.data.readers.common.arranged import Arranged, Names
from mocoexp.data.readers.common.axes import arrange, arrange_weights, axes_by_signal, with_axes
from mocoexp.data.readers.common.notes import Notes
from mocoexp.data.readers.common.options import ARRAYS, Options
from mocoexp.data.readers.common.raw import Raw, Space
from mocoexp.data.readers.common.signal import centred_partitions
from mocoexp.data.readers.common.stored import Paired, Stored
from mocoexp.data.readers.common.timing import mean_interval
from mocoexp.data.readers.formats.bart import bart_axes, check_slices
from mocoexp.data.readers.formats.cartesian import read_grid
from mocoexp.data.readers.formats.catalogue import (
    USUAL_NAMES,
    Catalogue,
    affixes,
    find_sequence,
    kind_of,
    plain,
)
from mocoexp.data.readers.formats.pulseq import Sequence
from mocoexp.data.readers.schemes.fitting import Spokes
from mocoexp.data.readers.schemes.names import CARTESIAN, Scheme
from mocoexp.errors import InputError

EXTRAS = ("maps", "noise", "belt", "truth")
COMPONENTS = ("kx", "ky", "kz")


def read_arrays(path: Path, catalogue: Catalogue, options: Options, notes: Notes) -> Raw:
    found = find_arrays(path, catalogue, options)
    kspace = _complex(found["kspace"], notes)
    limits.check_size(f"The k-space {kspace}", kspace.n_bytes, limits.MAX_KSPACE_BYTES)
    is_bart = kspace.files[-1].suffix == ".hdr"
    prefix, suffix = affixes(kspace.name, "kspace") or ("", "")
    is_binned = suffix == "m" if is_bart else prefix == "b"
    samples_first = is_bart or kind_of(path) in ("mat5", "mat73")
    axes: Names | None = options.axes
    names: Names | None = None
    extras = {role: found[role] for role in EXTRAS if role in found}
    if parts := [found[name] for name in ("trajectory", *COMPONENTS) if name in found]:
        notes.append(f"The trajectory is {', '.join(map(str, parts))} (dataset.trajectory).")
        points = load_trajectory(parts, notes)
        if is_bart and axes is None and (layout := bart_axes(kspace, points, is_binned, notes)):
            axes, names = layout
            if options.slice != "all":
                check_slices(kspace, parts[0], points, axes, notes)
        arranged, trajectory, names = arrange(
            kspace, np.squeeze(points), axes, options, samples_first, notes, names
        )
        raw = Raw(arranged, trajectory)
    elif options.trajectory in (None, CARTESIAN) and (
        grid := read_grid(kspace, options, samples_first, notes)
    ):
        grid.extras = extras
        return grid
    else:
        if is_bart and axes is None and (layout := bart_axes(kspace, None, is_binned, notes)):
            axes = layout[0]
        if sequence_path := find_sequence(options.trajectory, path):
            raw, arranged, names = _by_sequence(
                kspace, Sequence(sequence_path, notes), axes, options, notes
            )
        else:
            raw, arranged, names = _by_name(kspace, catalogue, axes, options, notes)
    raw.extras = extras
    if "weights" in found:
        raw.weights = arrange_weights(found["weights"], arranged, names)
        raw.weights_are = "root" if plain(found["weights"].name).endswith(f"dcf2{suffix}") else None
        notes.append(f"The weights are {found['weights']} (dataset.weights).")

    sizes = arranged.sizes
    for name in sizes.keys() & {"partitions", "slow_partitions"}:
        order = "for each spoke in turn" if name == "partitions" else "one after another"
        notes.append(f"The {sizes[name]} partitions were acquired {order} (dataset.axes).")
        if name not in names:
            kz = centred_partitions(arranged, arranged.index_along(name), notes)
            raw.trajectory = with_partitions(raw.trajectory, kz)
    if count := options.partitions:
        kz = centred_partitions(arranged, even_partitions(arranged.shape[1], count), notes)
        raw.trajectory = with_partitions(raw.trajectory, kz)
    if "averages" in sizes:
        notes.append(
            f"The {sizes['averages']} averages are taken as acquired one after another, and all "
            "are used (dataset.axes)."
        )
    outer = "frames" if is_binned and options.axes is None and "bins" not in sizes else "bins"
    if outer in sizes:
        raw.states, raw.n_frames = arranged.index_along(outer), sizes[outer]
        notes.append(
            f"The set was saved in {sizes[outer]} bins and has lost its time order: each frame is "
            "a bin (dataset.axes)."
        )
        if (is_padding := np.count_nonzero(raw.trajectory, (1, 2)) == 0).any():
            raw.unused = is_padding[:, None]
            notes.append(
                f"{is_padding.sum():,} readouts only pad the smaller bins, and are unused."
            )
    elif "frames" in sizes:
        raw.n_frames = sizes["frames"]
    return raw


def find_arrays(path: Path, catalogue: Catalogue, options: Options) -> dict[str, Stored]:
    """The scan's arrays by role. Siblings share k-space's affixes: x_datam goes with x_trajm."""
    free = catalogue.without(getattr(options, role) for role in ARRAYS)
    kspace = _find_kspace(path, catalogue if options.kspace else free, options)
    free = free.without([kspace.name])
    found = {"kspace": kspace}
    around = affixes(kspace.name, "kspace") or (plain(kspace.name), "")
    if not free.named(USUAL_NAMES["trajectory"], *around):
        around = ("", "")
    for role in ("trajectory", "weights", *EXTRAS):
        choice = getattr(options, role)
        if choice is None:
            names = free.named(USUAL_NAMES[role], *around)
            if role == "trajectory" and not names:
                parts = {name: free.only(role, free.named(name)) for name in COMPONENTS}
                if parts["kx"] and parts["ky"]:
                    found |= {name: part for name, part in parts.items() if part}
                    continue
                names = free.candidates(role)
            array = catalogue.only(role, names)
            if array is not None and (array.size > 1 or role == "trajectory"):
                found[role] = array
        elif choice and role not in EXTRAS and not _is_computed(role, choice, catalogue, path):
            found[role] = catalogue.chosen(role, choice)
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
            "The scan is given partitions that its trajectory lacks, yet the trajectory is already "
            "3D. Check dataset.axes and dataset.partitions."
        )
    column = np.broadcast_to(kz.astype(np.float32)[:, None, None], (*trajectory.shape[:2], 1))
    return np.concatenate([trajectory[..., :2], column], -1)


def even_partitions(n_readouts: int, count: int) -> np.ndarray:
    """(readouts,), for a stack that plays each spoke in all of its `count` partitions in turn."""
    if n_readouts % count:
        raise InputError(f"dataset.partitions={count} does not divide the {n_readouts} readouts.")
    return np.arange(n_readouts) % count


def _is_computed(role: str, choice: str, catalogue: Catalogue, path: Path) -> bool:
    if role != "trajectory" or choice in catalogue.openers:
        return False
    return bool(choice == CARTESIAN or Scheme.named(choice) or find_sequence(choice, path))


def _by_name(
    kspace: Stored, catalogue: Catalogue, axes: Names | None, options: Options, notes: Notes
) -> tuple[Raw, Arranged, Names]:
    """Spokes in a named order. Without a name, the refusal says which would fit."""
    missing = f"Found no trajectory (such as coord, traj or k) for {kspace.name}: "
    missing += f"{catalogue.contents()}."
    scheme = Scheme.named(options.trajectory)
    if (axes := axes or axes_by_signal(kspace)) is None:
        cure = f"Name each axis of the k-space {kspace}, as in "
        cure += "dataset.axes=[coils,readouts,partitions,samples]."
        wanted = "Give dataset.trajectory: a file, a name such as golden_angle, or cartesian."
        raise InputError(cure if scheme else f"{missing} {wanted} {cure}")
    arranged = with_axes(kspace, axes, options, notes)
    partitions = arranged.index_along("partitions") + arranged.index_along("slow_partitions")
    if options.partitions:
        partitions = even_partitions(len(partitions), options.partitions)
    counter = None if options.partitions else arranged.index_along("readouts")
    spokes = Spokes(arranged, partitions, counter)
    if scheme is None:
        spokes.refuse(missing)
    names = tuple(name for name in arranged.names if name in ("readouts", "samples"))
    return Raw(arranged, spokes.trajectory(scheme, notes), units="half"), arranged, names


def _by_sequence(
    kspace: Stored, sequence: Sequence, axes: Names | None, options: Options, notes: Notes
) -> tuple[Raw, Arranged, Names]:
    """K-space that holds every readout of a Pulseq sequence, in playing order."""
    lengths = sequence.lengths
    if np.ptp(lengths) or kspace.size % lengths.sum():
        raise InputError(
            f"{sequence.path} plays {len(lengths):,} readouts of up to {lengths.max()} samples, "
            f"which is not what the k-space {kspace} holds. An array must hold them all, at one "
            "length. Check dataset.trajectory, or name the scanner's own file in dataset.path."
        )
    points = sequence.points().reshape(len(lengths), -1, 3)
    sequence.drop_still_axes(points)
    notes.append(
        f"The trajectory is that of the sequence {sequence.path.name} (dataset.trajectory)."
    )
    arranged, points, names = arrange(kspace, np.squeeze(points), axes, options, False, notes)
    raw = Raw(arranged, points, units="per_m", image=Space(fov_mm=sequence.fov_mm))
    raw.fov_is_fixed = sequence.fov_mm is not None
    if options.tr_s is None and not sequence.is_triggered:
        raw.tr_s = mean_interval(sequence.starts_s, notes)
        if sequence.has_soft_delays:
            notes.warn(
                f"{sequence.path.name} has soft delays, which the operator may have changed, and "
                "an array has no time stamps to tell. If the timing is wrong, give dataset.tr_s."
            )
    return raw, arranged, names


def _find_kspace(path: Path, catalogue: Catalogue, options: Options) -> Stored:
    if options.kspace:
        return catalogue.chosen("kspace", options.kspace)
    if kind_of(path) in ("npy", "cfl"):
        if any(plain(path.stem) in USUAL_NAMES[role].split() for role in ("trajectory", "weights")):
            raise InputError(f"{path} is not k-space. Name the data file in dataset.path.")
        return catalogue.chosen("kspace", path.stem)
    candidates = catalogue.candidates("kspace")
    if (not candidates or kind_of(path) == "hdf5") and (advice := catalogue.advice()):
        raise InputError(advice)
    kspace = catalogue.only("kspace", candidates)
    if kspace is None:
        raise InputError(
            f"Found no k-space (such as ksp, kdata or data): {catalogue.contents()}. "
            "Check dataset.path, or name the array in dataset.kspace. A vendor's own file must be "
            "converted to ISMRMRD first."
        )
    return kspace


def _complex(kspace: Stored, notes: list[str]) -> Stored:
    if kspace.is_complex:
        return kspace
    last = len(kspace.shape) - 1
    axes = [axis for axis in (last, *range(last)) if kspace.shape[axis : axis + 1] == (2,)]
    if not axes:
        raise InputError(
            f"The k-space {kspace} is real, so its phase is lost. Save it as complex numbers, or "
            "name the right array in dataset.kspace."
        )
    notes.append(f"Axis {axes[0]} of {kspace} is read as real and imaginary parts.")
    return Paired.of(kspace, axes[0])
