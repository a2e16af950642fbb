"""Which axis of a Cartesian array is which, judged by its signal and its sampling pattern.

Along an axis of k-space the power peaks in the middle. The pattern is the same along the readout
and for all coils, and may change from frame to frame. Frames look alike, and coils do not.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from mocoexp.data.readers.common.arranged import Names
from mocoexp.data.readers.common.notes import Notes
from mocoexp.data.readers.common.options import Options
from mocoexp.data.readers.common.stored import Stored

MAX_PROBED = 2**23
MIN_PEAK, CLEAR_PEAK = 3, 20  # the power at k = 0 over that at the ends of an axis
# Correlations between the entries of an axis.
UNLIKE, ALIKE, SAME = 0.6, 0.9, 0.95
MIN_SPOKES = 12
PATTERN_CHANGE = 0.02  # A few samples are zero by chance.
K_AXES = ("samples", "readouts", "partitions", "slow_partitions")


class GridProbe:
    """The middle of an array, without its axes of size 1. Axes are numbered among the rest."""

    def __init__(self, kspace: Stored) -> None:
        sizes = list(kspace.shape)
        while math.prod(sizes) > MAX_PROBED:
            sizes[sizes.index(max(sizes))] = (max(sizes) + 1) // 2
        starts = [n // 2 - size // 2 for n, size in zip(kspace.shape, sizes, strict=True)]
        box = tuple(slice(at, at + size) for at, size in zip(starts, sizes, strict=True))
        values = np.nan_to_num(np.squeeze(kspace.read(box)), posinf=0, neginf=0)
        self.values = (values / (np.abs(values).max() or 1)).astype(np.complex64)
        self.sizes = [n for n in kspace.shape if n > 1]
        self.axes = range(len(self.sizes))
        self.is_sampled = self.values != 0
        power = np.square(np.abs(self.values))
        self.profiles = [
            power.sum(self._but(axis)) / self.is_sampled.sum(self._but(axis)).clip(1)
            for axis in self.axes
        ]

    def peak(self, axis: int) -> float:
        """The power in the middle of an axis over that at its ends; 0 if it peaks elsewhere."""
        profile = self.profiles[axis]
        sampled = profile[profile > 0]
        if len(sampled) < 4 or self.offset(axis) > 0.28:
            return 0.0
        n_outer = max(1, len(sampled) // 16)
        return float(sampled.max() / max(sampled[:n_outer].mean(), sampled[-n_outer:].mean()))

    def offset(self, axis: int) -> float:
        """How far the power's peak lies from the middle of an axis, as a fraction of its length."""
        profile = self.profiles[axis]
        return max(0, abs(int(profile.argmax()) - len(profile) // 2) - 1) / len(profile)

    def is_denser_at_centre(self, axis: int) -> bool:
        counts = self.is_sampled.sum(self._but(axis))
        middle, is_varied = len(counts) // 2, self.pattern_change(axis) > PATTERN_CHANGE
        ends = (counts[0] + counts[-1]) / 2
        return bool(is_varied and counts[middle - 1 : middle + 2].mean() > 1.2 * ends)

    def pattern_change(self, axis: int) -> float:
        """The fraction of the samples that are missing from lines along an axis."""
        n_levels = np.count_nonzero(self.profiles[axis])
        return 1 - self.is_sampled.sum() / max(1, n_levels * self.is_sampled.any(axis).sum())

    def correlations(self, axis: int, spans: dict[int, np.ndarray] | None = None) -> np.ndarray:
        """(entries, entries) of an axis, over the samples that both hold, within `spans`."""
        values = self.values
        for along, kept in (spans or {}).items():
            values = values.take(kept, along)
        rows = np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)[:128]
        shared = np.square(np.abs(rows)) @ (rows != 0).T.astype(np.float32)
        return (rows @ rows.conj().T).real / np.sqrt(shared * shared.T).clip(1e-30)

    def likeness(self, axis: int, spans: dict[int, np.ndarray] | None = None) -> float:
        """The correlation of a typical pair of entries."""
        matrix = self.correlations(axis, spans)
        return float(np.median(matrix[np.triu_indices(len(matrix), 1)]))

    def off_centre(self, axis: int) -> np.ndarray:
        profile = self.profiles[axis]
        return np.flatnonzero(np.abs(np.arange(len(profile)) - profile.argmax()) > 1)

    def holds_spokes(self, axis: int, k_axes: Iterable[int]) -> bool:
        """As in a stack of stars, where all spokes share the line along kz and nothing else."""
        if self.sizes[axis] < MIN_SPOKES or self.pattern_change(axis) > PATTERN_CHANGE:
            return False
        centre = {k: self.profiles[k].argmax(keepdims=True) for k in k_axes}
        lines = [self.likeness(axis, centre | {k: self.off_centre(k)}) for k in centre]
        change = 1 - max(lines)
        return bool(change < 0.2 and np.ptp(lines) > min(0.4, 0.01 + 10 * change))

    def is_cartesian(self, names: Names) -> bool:
        k_axes = [axis for axis in self.axes if names[axis] in K_AXES]
        return (
            {"samples", "readouts"} <= set(names)
            and all(self.peak(names.index(name)) > MIN_PEAK for name in K_AXES[:2])
            and not any(self.holds_spokes(axis, k_axes) for axis in self._but(*k_axes))
        )

    def _but(self, *axes: int) -> tuple[int, ...]:
        return tuple(axis for axis in self.axes if axis not in axes)


def name_grid_axes(
    probe: GridProbe, known: dict[int, str], options: Options, samples_first: bool, notes: Notes
) -> Names | None:
    """A name for each axis, or None if they cannot be told. known: those that the format fixes."""
    free = [axis for axis in probe.axes if axis not in known]
    names = dict(known)
    doubts: list[tuple[int, str]] = []
    if "samples" not in known.values():
        k_axes = _k_axes(probe, free, options, [] if known else doubts)
        if len(k_axes) < 2:
            return None
        k_axes.sort(key=lambda a: (-probe.sizes[a], a if samples_first else -a))
        readout = min(k_axes, key=lambda axis: round(probe.pattern_change(axis), 1))
        names |= zip([readout, *(a for a in k_axes if a != readout)], K_AXES, strict=False)
    k_axes = [axis for axis, name in names.items() if name in K_AXES]
    rest = sorted((axis for axis in free if axis not in names), key=probe.likeness)

    def take(name: str, axes: list[int]) -> None:
        if axes and name not in names.values():
            names[axes[0]] = name
            rest.remove(axes[0])

    take("frames", [axis for axis in rest[::-1] if probe.pattern_change(axis) > PATTERN_CHANGE])
    if len(rest) == 1 and isinstance(options.slice, int):
        take("slices", rest)
    take("slices", [axis for axis in rest if probe.pattern_change(axis) > PATTERN_CHANGE])
    if rest and "coils" not in names.values():
        likeness, is_needed = probe.likeness(rest[0]), len(rest) > 2
        if UNLIKE < likeness < SAME and not is_needed:
            doubts.append((rest[0], "slices or frames" if likeness < ALIKE else "coils"))
        take("coils", rest if is_needed or likeness < ALIKE else [])
    take("frames", [axis for axis in rest[::-1] if probe.sizes[axis] == options.frames])
    if len(rest) > 1 or isinstance(options.slice, int):
        take("slices", rest)
    if rest and not {"frames", "slices"} & set(names.values()):
        detail = probe.correlations(rest[0], {k: probe.off_centre(k) for k in k_axes})
        if np.median(detail.diagonal(1)) < UNLIKE:
            doubts.append((rest[0], "frames"))
            take("slices", rest)
    for name in ("frames", "slices"):
        take(name, rest)
    if rest:
        return None
    found = tuple(names[axis] for axis in probe.axes)
    for axis, other in dict(doubts).items():
        notes.warn(
            f"The axis of size {probe.sizes[axis]} is taken for {found[axis]}, but its signal "
            f"would also suit {other}. Confirm or correct dataset.axes=[{','.join(found)}]."
        )
    return found


def _k_axes(
    probe: GridProbe, free: list[int], options: Options, doubts: list[tuple[int, str]]
) -> list[int]:
    """The axes of k-space. A bolus peaks in time too, and a head in its middle slice."""
    if len(free) == 2 and options.trajectory:
        return free
    peaked = [axis for axis in free if probe.peak(axis) > MIN_PEAK]
    peaked.sort(
        key=lambda a: (probe.likeness(a) < ALIKE, probe.offset(a) < 0.1, probe.peak(a)),
        reverse=True,
    )
    if isinstance(options.matrix, tuple) and len(options.matrix) > 1:
        return peaked[: sum(n > 1 for n in options.matrix)]
    k_axes, others = peaked[:2], [a for a in peaked[2:] if probe.likeness(a) < ALIKE]
    denser = [a for a in free if probe.is_denser_at_centre(a) and probe.likeness(a) < ALIKE]
    if third := [axis for axis in denser if axis not in k_axes]:
        return k_axes + third[:1]
    if third := [a for a in others if probe.pattern_change(a) <= PATTERN_CHANGE]:
        if probe.peak(third[0]) < CLEAR_PEAK or probe.likeness(third[0]) > UNLIKE:
            doubts.append((third[0], "slices or frames"))
        return k_axes + third[:1]
    doubts += [(axis, "partitions") for axis in others if probe.offset(axis) < 0.1]
    return k_axes
