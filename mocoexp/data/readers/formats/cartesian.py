"""K-space saved as a Cartesian grid, in which zeros stand for what was not sampled."""

from __future__ import annotations

import math
from dataclasses import dataclass

import h5py
import numpy as np

from mocoexp.data.readers.common import limits
from mocoexp.data.readers.common.arranged import Arranged, long_sizes
from mocoexp.data.readers.common.axes import MAX_AXES, long_names, with_axes
from mocoexp.data.readers.common.grid_axes import K_AXES, GridProbe, name_grid_axes
from mocoexp.data.readers.common.notes import Notes
from mocoexp.data.readers.common.options import Options
from mocoexp.data.readers.common.raw import Raw, Space
from mocoexp.data.readers.common.records import Header
from mocoexp.data.readers.common.signal import centre_index, slabs
from mocoexp.data.readers.common.stored import Stored, open_hdf5
from mocoexp.data.readers.formats import bart
from mocoexp.data.readers.formats.catalogue import kind_of
from mocoexp.data.readers.formats.mrd_header import parse_header
from mocoexp.data.readers.schemes.names import CARTESIAN
from mocoexp.errors import InputError

FASTMRI_AXES = {3: ("slices", "samples", "readouts"), 4: ("slices", "coils", "samples", "readouts")}


@dataclass(frozen=True)
class SampledLines:
    """The lines `rows` of a grid, which never descend, cut to the samples `span`."""

    grid: Arranged
    rows: np.ndarray
    span: slice

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.grid.shape[0], len(self.rows), self.span.stop - self.span.start

    def read(self, start: int, stop: int) -> np.ndarray:
        rows, parts = self.rows[start:stop], [self.grid.read(0, 0)[..., self.span]]
        for first, last in slabs(self.grid):
            if len(some := rows[slice(*np.searchsorted(rows, (first, last)))]):
                values = self.grid.read(int(some[0]), int(some[-1]) + 1)
                parts.append(values[:, some - some[0], self.span])
        return np.concatenate(parts, 1)


def read_grid(kspace: Stored, options: Options, samples_first: bool, notes: Notes) -> Raw | None:
    """The sampled lines, frame by frame. None if the array neither is called a grid nor looks so.

    The image's axes are those of the array, in its order.
    """
    is_named, header = options.trajectory == CARTESIAN, _header_beside(kspace)
    heard, axes = Notes(), None
    if options.axes is not None:
        axes = long_names(kspace, options.axes)
    if 2 <= len(long_sizes(kspace.shape)) <= MAX_AXES and not (axes and is_named):
        probe, known = GridProbe(kspace), _known_axes(kspace, header)
        axes = axes or name_grid_axes(probe, known, options, samples_first, heard)
        if not is_named and not (axes and probe.is_cartesian(axes)):
            return None
    if axes is None or not {"samples", "readouts"} <= set(axes):
        if not is_named:
            return None
        raise InputError(
            f"It is not clear which axes of {kspace} are those of k-space. Its centre must lie in "
            "their middle, as after fftshift. Name each axis, as in "
            "dataset.axes=[samples,readouts,partitions,coils,frames]."
        )
    notes.append(
        "K-space is read as a Cartesian grid, whose zeros were not sampled (dataset.trajectory)."
    )
    notes.warnings += heard.warnings
    if options.weights:
        raise InputError("dataset.weights does not apply to a Cartesian grid. Leave it out.")
    return _sampled(with_axes(kspace, axes, options, notes), header, options, notes)


def _header_beside(kspace: Stored) -> Header | None:
    """fastMRI keeps the scan's ISMRMRD header beside its array."""
    if kind_of(path := kspace.files[0]) != "hdf5":
        return None
    with limits.refusing_damage(path), open_hdf5(path) as file:
        xml = file.get("ismrmrd_header")
        return parse_header(np.ravel(xml[()])[0]) if isinstance(xml, h5py.Dataset) else None


def _known_axes(kspace: Stored, header: Header | None) -> dict[int, str]:
    """The names that the format fixes, by the axes' numbers among those longer than 1."""
    names: dict[int, str] = {}
    if header is not None:
        names = dict(enumerate(FASTMRI_AXES.get(len(kspace.shape), ())))
    elif kind_of(kspace.files[-1]) == "cfl":
        names = {at: bart.AXES.get(at, "encodes") for at in range(3, len(kspace.shape))}
    long = [axis for axis, size in enumerate(kspace.shape) if size > 1]
    known = {place: names[axis] for place, axis in enumerate(long) if axis in names}
    return known if len(set(known.values())) == len(known) else {}


def _sampled(grid: Arranged, header: Header | None, options: Options, notes: Notes) -> Raw:
    _, n_lines, n_samples = grid.shape
    limits.check_size(f"The sampling pattern of {grid.stored}", n_lines * n_samples)
    is_sampled, peaks = np.empty((n_lines, n_samples), bool), np.empty(n_lines)
    along_line = np.zeros(n_samples)
    for start, stop in slabs(grid):
        values = grid.read(start, stop)
        is_sampled[start:stop] = (values != 0).any(0)
        level = np.nan_to_num(np.abs(values), posinf=0).max(0)
        peaks[start:stop], along_line = level.max(1), np.maximum(along_line, level.max(0))
    if not is_sampled.any():
        raise InputError("K-space is all zeros. Export the scan again.")
    n_frames = math.prod(grid.time_shape[:2])
    rows, is_padding = _equal_frames(np.asarray(is_sampled.any(1)), n_frames)
    columns = np.flatnonzero(is_sampled.any(0))
    span = slice(int(columns[0]), int(columns[-1]) + 1)

    k_axes, components, matrix = [name for name in grid.names if name in K_AXES], [], []
    for name in k_axes:
        size = grid.sizes[name]
        if name == "samples":
            index, profile = np.arange(size)[None, span], along_line
        else:
            index, profile = grid.index_along(name)[rows, None], np.zeros(size)
            np.maximum.at(profile, index[:, 0], peaks[rows])
        centre = centre_index(profile, name, notes)
        components.append((index - centre).astype(np.float32))
        matrix.append(size if centre == size // 2 else 2 * max(centre, size - centre))
    raw = Raw(SampledLines(grid, rows, span), np.stack(np.broadcast_arrays(*components), -1))
    raw.units, raw.n_frames = "grid", n_frames
    raw.image, raw.encoded = _spaces(tuple(matrix), k_axes, header, options, notes)
    unused = ~is_sampled[rows, span] | is_padding[:, None]
    raw.unused = unused if unused.any() else None
    if "bins" in grid.sizes:
        raw.states, raw.n_frames = grid.index_along("bins")[rows], grid.sizes["bins"]
    notes.append(
        f"{np.count_nonzero(~unused) / is_sampled.size:.0%} of the grid is sampled, in "
        f"{n_frames} frame{'s' * (n_frames > 1)} of up to {len(rows) // n_frames:,} lines."
    )
    if options.frame_s or (isinstance(options.frames, int) and n_frames % max(1, options.frames)):
        notes.warn(
            f"The array holds {n_frames} frame{'s' * (n_frames > 1)}, and not the order of the "
            "lines within one. Frames of another length may lack whole parts of k-space. Leave out "
            "dataset.frames and dataset.frame_s."
        )
    return raw


def _equal_frames(is_sampled: np.ndarray, n_frames: int) -> tuple[np.ndarray, np.ndarray]:
    """The sampled lines, and which of them are repeats that pad a frame to the longest's length."""
    by_frame = is_sampled.reshape(n_frames, -1)
    counts = by_frame.sum(1, keepdims=True)
    places = np.arange(counts.max())
    lines = np.argsort(~by_frame, axis=1, kind="stable")
    lines = np.take_along_axis(lines, np.minimum(places, (counts - 1).clip(0)), 1)
    lines += by_frame.shape[1] * np.arange(n_frames)[:, None]
    return lines.ravel(), (places >= counts).ravel()


def _spaces(
    matrix: tuple[int, ...],
    k_axes: list[str],
    header: Header | None,
    options: Options,
    notes: Notes,
) -> tuple[Space, Space]:
    """The reconstructed grid and the encoded one."""
    if header is not None and header.image.matrix and k_axes[:2] == ["samples", "readouts"]:
        return header.image, Space(matrix, header.encoded.fov_mm)
    halved = without_oversampling(matrix, k_axes.index("samples"), options, notes)
    return Space(halved or matrix), Space(matrix)


def without_oversampling(
    sizes: tuple[int, ...], readout_axis: int, options: Options, notes: Notes
) -> tuple[int, ...] | None:
    """The user's matrix, if it is a grid's own but for a readout of half the length."""
    halved = tuple(n // 2 if axis == readout_axis else n for axis, n in enumerate(sizes))
    if options.matrix != halved and set(halved) != {options.matrix}:
        return None
    notes.append("The readout is taken to be oversampled twofold, to fit dataset.matrix.")
    return halved
