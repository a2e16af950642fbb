"""Which axis of an unlabelled array is which: from sizes first, then from what the numbers do."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from mocoexp.data.readers.common.arranged import Arranged, Names, long_sizes
from mocoexp.data.readers.common.options import AXES, Options, pick
from mocoexp.data.readers.common.signal import centre_statistics
from mocoexp.data.readers.common.stored import Split, Stored
from mocoexp.errors import InputError

MAX_AXES = 8
MAX_SAMPLES = 2**14  # of a spoke
N_PROBED = 24


def arrange(
    kspace: Stored,
    trajectory: np.ndarray,
    axes: Names | None,
    options: Options,
    samples_first: bool,
    notes: list[str],
    trajectory_axes: Names | None = None,
) -> tuple[Arranged, np.ndarray, Names]:
    """K-space with named axes, the trajectory as (readouts, samples, components), and the names
    that the trajectory's axes had in the file.

    trajectory: real, with a component axis somewhere and no axis of size 1.
    axes: the names of k-space's axes, where the format or the user gives them.
    samples_first: the format's custom is MATLAB's (samples, readouts, coils), not its reverse.
    trajectory_axes: the same as `axes` for the trajectory, where the format gives them.
    """
    described = f"k-space {kspace} and trajectory {trajectory.shape}"
    if max(trajectory.ndim, len(long_sizes(kspace.shape))) > MAX_AXES:
        raise InputError(f"The {described} have more than {MAX_AXES} axes. Save one scan a file.")
    if axes is not None:
        arranged = with_axes(kspace, axes, options, notes)
        renamed = dict(zip(long_names(kspace, axes), arranged.names, strict=True))
        axes = arranged.names
        if trajectory_axes is not None:
            names = tuple(renamed.get(name, name) for name in trajectory_axes)
            return arranged, arranged.like_kspace(trajectory, names), names
    for component_axis in _component_axes(trajectory, samples_first):
        found: list[str] = []
        stored, points, axis = kspace, trajectory, component_axis
        if axes is None:
            stored, points, axis = _unflatten(kspace, trajectory, axis, options.samples, found)
        names = _name_trajectory_axes(points, axis, samples_first)
        if axes is None:
            sizes = dict(zip(names, points.shape, strict=True))
            del sizes["components"]
            layouts = list(_matches(long_sizes(stored.shape), sizes, spare="coils"))
            layouts = [layout for layout in layouts if set(layout) >= sizes.keys()]
        else:
            layouts, names = _follow_given_axes(stored, axes, points.shape, names)
            if layouts:
                return arranged, arranged.like_kspace(points, names), names
        if layouts:
            notes += found
            picks = _picks(stored, layouts[0], options, notes)
            candidates = [Arranged(stored, layout, picks) for layout in layouts]
            points = candidates[0].like_kspace(points, names)
            return _choose(candidates, points, samples_first, notes), points, names
    raise InputError(
        f"The sizes of the {described} disagree, or leave more than a coil axis unexplained. "
        "Check that the arrays belong together. If they do, name each axis of k-space, as in "
        f"dataset.axes=[coils,readouts,partitions,samples]; the names are {', '.join(AXES)}."
    )


def with_axes(kspace: Stored, axes: Names, options: Options, notes: list[str]) -> Arranged:
    """K-space whose axes are known. Slices or encodes that are all wanted become time axes."""
    axes = long_names(kspace, axes)
    for key in ("encode", "slice"):
        spare = [name for name in ("frames", "averages") if name not in axes]
        if getattr(options, key) == "all" and spare:
            axes = tuple(spare[0] if name == f"{key}s" else name for name in axes)
    notes.append(f"K-space is {kspace}, with axes [{','.join(axes)}] (dataset.axes).")
    return Arranged(kspace, axes, _picks(kspace, axes, options, notes))


def axes_by_signal(kspace: Stored) -> Names | None:
    """Without a trajectory: the signal peaks along the samples, and there differs between coils."""
    long = [axis for axis, size in enumerate(kspace.shape) if size > 1]
    if len(long) not in (2, 3):
        return None

    def probe(spans: dict[int, slice], length: int) -> np.ndarray:
        box = tuple(spans.get(axis, slice(length)) for axis in range(len(kspace.shape)))
        return np.nan_to_num(kspace.read(box).astype(complex), posinf=0, neginf=0)

    profiles = {}
    for axis in long:
        power = np.abs(np.moveaxis(probe({axis: slice(MAX_SAMPLES)}, 8), axis, 0)) ** 2
        profiles[axis] = power.reshape(len(power), -1).sum(1)
    sample_axis = max(long, key=lambda a: profiles[a].max() / (np.median(profiles[a]) or np.inf))
    peak = int(profiles[sample_axis].argmax())
    centre = probe({sample_axis: slice(peak, peak + 1)}, 64)
    rest = sorted(set(long) - {sample_axis}, key=lambda a: np.abs(np.diff(centre, axis=a)).mean())
    names = {sample_axis: "samples", **dict(zip(rest, ("readouts", "coils"), strict=False))}
    return tuple(names[axis] for axis in long)


def arrange_weights(
    weights: Stored, kspace: Arranged, trajectory_names: Names = ("readouts", "samples")
) -> np.ndarray:
    """(readouts, samples), from weights that may be flat, transposed or shared by readouts."""
    values = np.squeeze(weights.load())
    if np.iscomplexobj(values):
        if np.abs(values.imag).max(initial=0) > 1e-5 * np.abs(values.real).max(initial=0):
            raise InputError(f"The weights {weights} are complex. Check dataset.weights.")
        values = values.real
    order = [name for name in (*trajectory_names, *kspace.names) if name in kspace.sizes]
    sizes = {name: kspace.sizes[name] for name in order}
    found = [names for names in _matches(values.shape, sizes) if "samples" in names]
    if not found and values.shape == (math.prod(kspace.shape[1:]),):
        return values.reshape(kspace.shape[1:])
    if not found:
        raise InputError(
            f"The sizes of the weights {weights} disagree with the scan's {kspace.shape[1]} "
            f"readouts of {kspace.shape[2]} samples. Name the right array in dataset.weights, or "
            "set dataset.weights=false to have them computed."
        )
    # Where sizes tie, the samples are the axis along which the weights change most.
    probe = np.nan_to_num(_thinned(values).astype(float), posinf=0, neginf=0)
    probe /= np.abs(probe).max() or 1
    found.sort(key=lambda names: -round(probe.std(names.index("samples")).mean(), 2))
    names = found[0]
    if "coils" in names:  # Some programs repeat the weights for each coil.
        values = values.take(0, names.index("coils"))
        names = tuple(name for name in names if name != "coils")
    return kspace.like_kspace(values, names)[..., 0]


def readout_length(points: np.ndarray, given: int | None, notes: list[str]) -> int:
    """The samples a readout in a flat (points, components) trajectory, from where it jumps."""
    if given is not None:
        if len(points) % given:
            raise InputError(f"dataset.samples={given} does not divide the {len(points)} samples.")
        return given
    steps = np.linalg.norm(np.diff(points[: 2**20].astype(float), axis=0), axis=1)
    jumps = 1 + np.flatnonzero(steps > 3 * np.percentile(steps, 70))
    length = int(np.gcd.reduce([len(points), *jumps]))
    if length < 4 or len(jumps) < len(steps) // length / 2:
        raise InputError(
            f"The scan is one flat list of {len(points)} samples, and the trajectory does not show "
            "where each readout ends. Give the samples a readout in dataset.samples."
        )
    notes.append(f"The flat arrays are cut into readouts of {length} samples (dataset.samples).")
    return length


def long_names(kspace: Stored, axes: Names) -> Names:
    """The names of the axes longer than 1, from `axes` that may name the others too."""
    if len(axes) == len(kspace.shape):
        axes = tuple(name for name, size in zip(axes, kspace.shape, strict=True) if size != 1)
    if len(axes) != len(long_sizes(kspace.shape)):
        raise InputError(f"dataset.axes needs one name for each axis of the k-space {kspace}.")
    return axes


def _picks(kspace: Stored, axes: Names, options: Options, notes: list[str]) -> dict[str, int]:
    sizes = dict(zip(axes, long_sizes(kspace.shape), strict=True))
    return {
        f"{key}s": pick(key, getattr(options, key), sizes.get(f"{key}s", 1), notes)
        for key in ("encode", "slice")
    }


def _thinned(values: np.ndarray) -> np.ndarray:
    return values[tuple(slice(None, None, max(1, size // N_PROBED)) for size in values.shape)]


def _spreads(trajectory: np.ndarray, component_axis: int) -> dict[int, float]:
    """For each other axis, how much the distance from the centre changes along it."""
    probe = np.nan_to_num(_thinned(trajectory).astype(float), posinf=0, neginf=0)
    radius = np.linalg.norm(probe, axis=component_axis, keepdims=True)
    radius /= radius.max() or 1
    axes = [axis for axis in range(trajectory.ndim) if axis != component_axis]
    return {axis: float(radius.std(axis).mean()) for axis in axes}


def _kinks(trajectory: np.ndarray, component_axis: int, axis: int) -> float:
    """The sharpest bend of a typical path along `axis`, as a share of a component's range."""
    if trajectory.shape[axis] < 8:
        return math.inf
    thinning = [slice(None, None, max(1, size // 5)) for size in trajectory.shape]
    thinning[axis] = thinning[component_axis] = slice(None)
    paths = np.moveaxis(trajectory[tuple(thinning)], (component_axis, axis), (0, 1)).astype(float)
    paths = np.nan_to_num(paths, posinf=0, neginf=0).reshape(*paths.shape[:2], -1)
    ranges = np.ptp(paths, axis=(1, 2), keepdims=True)
    paths /= np.maximum(ranges, 1e-3 * ranges.max() or 1)
    return float(np.median(np.abs(np.diff(paths, 2, axis=1)).max((0, 1))))


def _component_axes(trajectory: np.ndarray, samples_first: bool) -> list[int]:
    """The axes that could hold the components, likeliest first."""
    last = trajectory.ndim - 1
    customary = [0, last] if samples_first else [last, 0]
    axes = [axis for axis in dict.fromkeys([*customary, *range(last)]) if last > 0]
    axes = [axis for axis in axes if 2 <= trajectory.shape[axis] <= 4]
    if not axes:
        raise InputError(
            f"The trajectory {trajectory.shape} has no axis of 2 or 3 components, and is not "
            "complex (kx + i ky). Check dataset.trajectory."
        )
    # With the right one, the radius changes along the samples and little along any other axis.
    return sorted(axes, key=lambda a: round(sum(sorted(_spreads(trajectory, a).values())[:-1]), 1))


def _name_trajectory_axes(trajectory: np.ndarray, component_axis: int, first: bool) -> Names:
    spreads = _spreads(trajectory, component_axis)
    probe = np.nan_to_num(_thinned(trajectory).astype(float), posinf=0, neginf=0)
    stepped = []  # axes along which one component alone changes, as kz does in a stack of stars
    for axis in spreads:
        change = np.moveaxis(np.ptp(probe, axis, keepdims=True), component_axis, 0)
        if np.count_nonzero(change.reshape(len(change), -1).max(1) > 1e-5 * change.max()) == 1:
            stepped.append(axis)
    is_stack = len(stepped) == 1 and len(spreads) > 2
    free = [axis for axis in spreads if not (is_stack and axis in stepped)]
    widest = max(spreads[axis] for axis in free)
    is_cartesian = len(stepped) > 1
    likely = stepped if is_cartesian else [a for a in free if spreads[a] >= 0.7 * widest]
    sample_axis = likely[0] if first else likely[-1]
    # In a stack the radius changes from readout to readout too, but there the path jumps.
    rivals = {a: _kinks(trajectory, component_axis, a) for a in free if spreads[a] > 0.1 * widest}
    smoothest = min(rivals, key=rivals.__getitem__, default=sample_axis)
    if rivals.get(smoothest, 1) < rivals.get(sample_axis, 0) / 3 - 1e-3:
        sample_axis = smoothest
    names = {component_axis: "components", sample_axis: "samples"}
    if is_stack:
        names[stepped[0]] = "partitions"
    rest = sorted(set(spreads) - set(names), key=lambda axis: abs(axis - sample_axis))
    names |= zip(rest, ("readouts", "frames", "bins", "encodes"), strict=False)
    return tuple(names[axis] for axis in range(trajectory.ndim))


def _matches(shape: tuple[int, ...], sizes: dict[str, int], spare: str = "") -> Iterator[Names]:
    """Every naming of `shape` by `sizes`, in the order of `sizes` first. `spare` fits any size."""
    for names in itertools.permutations([*sizes, *filter(None, [spare])], len(shape)):
        if all(sizes.get(name, size) == size for name, size in zip(names, shape, strict=True)):
            yield names


def _follow_given_axes(
    kspace: Stored, axes: Names, shape: tuple[int, ...], guess: Names
) -> tuple[list[Names], Names]:
    """Name the trajectory's axes after k-space's. No layout is returned if the sizes disagree."""
    sizes = dict(zip(axes, long_sizes(kspace.shape), strict=True))
    sizes.pop("coils", None)
    place = guess.index("components")
    found = [
        (*names[:place], "components", *names[place:])
        for names in _matches(shape[:place] + shape[place + 1 :], sizes)
        if "samples" in names and ("readouts" in names or "readouts" not in sizes)
    ]
    found.sort(key=lambda names: -sum(a == b for a, b in zip(names, guess, strict=True)))
    return ([axes], found[0]) if found else ([], guess)


def _unflatten(
    kspace: Stored, trajectory: np.ndarray, axis: int, n_samples: int | None, notes: list[str]
) -> tuple[Stored, np.ndarray, int]:
    """Give readouts and samples an axis each, where either array has them as one."""
    points = np.moveaxis(trajectory, axis, -1)
    n_points = math.prod(points.shape[:-1])
    is_flat = n_points in kspace.shape
    if points.ndim == 2:
        pairs = itertools.permutations(long_sizes(kspace.shape), 2)
        if not is_flat and not any(a * b == n_points for a, b in pairs):
            return kspace, trajectory, axis
        n_samples = readout_length(points, n_samples, notes)
        if n_samples == n_points:
            return kspace, trajectory, axis
        trajectory, axis = points.reshape(-1, n_samples, points.shape[-1]), 2
    elif points.ndim == 3 and is_flat:
        names = _name_trajectory_axes(trajectory, axis, False)
        n_samples = trajectory.shape[names.index("samples")]
    if is_flat and trajectory.ndim == 3 and n_samples:
        kspace = Split.of(kspace, kspace.shape.index(n_points), n_samples)
    return kspace, trajectory, axis


def _choose(
    layouts: list[Arranged], trajectory: np.ndarray, samples_first: bool, notes: list[str]
) -> Arranged:
    """Among layouts that the sizes allow, the one whose signal peaks, steadily, at k = 0."""
    reason = ""
    if len(layouts) > 1:
        reason = "; sizes tie, so the signal at the centre of k-space decided"
        statistics = [centre_statistics(layout, trajectory) for layout in layouts]
        peaks, wobbles = np.array(statistics).T
        if peaks.max() > 3:
            keep = peaks > peaks.max() / 3
            keep &= wobbles <= 3 * wobbles[keep].min() + 1e-6
            layouts = list(itertools.compress(layouts, keep))
    if len(layouts) > 1:
        reason = "; sizes tie and the signal does not decide, so this is the format's custom"
        custom = ("bins", "frames", "coils", "partitions", "readouts", "samples")
        wanted = tuple(name for name in custom if name in layouts[0].names)
        wanted = wanted[::-1] if samples_first else wanted
        if not any(layout.names == wanted for layout in layouts):
            choices = " or ".join(f"[{','.join(layout.names)}]" for layout in layouts[:4])
            raise InputError(
                f"The axes of the k-space {layouts[0].stored} are ambiguous, since some have the "
                f"same size. Set dataset.axes to {choices}."
            )
        layouts = [layout for layout in layouts if layout.names == wanted]
    stored, names = layouts[0].stored, layouts[0].names
    notes.append(f"K-space is {stored}, with axes [{','.join(names)}]{reason} (dataset.axes).")
    return layouts[0]
