"""What another program may see of a prepared scan, for NumPy and for BART."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import torch
from torch.nn.functional import pad

from mocoexp.data.atomic import atomic_path
from mocoexp.data.readers.formats.bart import TIME
from mocoexp.operators.grids import crop_or_pad
from mocoexp.prepare.acquisition import Acquisition
from mocoexp.prepare.rows import chunks

FORMAT_VERSION = 1
DESCRIPTION = "geometry.json"
FILES = (
    *(f"{name}.npy" for name in ("ksp", "coord", "dcf", "maps", "frame")),
    *(f"{name}.{end}" for name in ("ksp", "traj", "pattern", "maps") for end in ("cfl", "hdr")),
    DESCRIPTION,
)


def write_kspace(folder: Path, data: Acquisition) -> None:
    """docs/methods/other-programs.md lists the files. Held-out readouts are zero in them."""
    with atomic_path(folder) as temporary:
        temporary.mkdir()
        _write_numpy(temporary, data)
        write_for_bart(temporary, data)
        facts = {"format_version": FORMAT_VERSION, **data.geometry.to_plain(), "tr_s": data.tr_s}
        del facts["reach"]  # JSON has no infinity.
        (temporary / DESCRIPTION).write_text(json.dumps(facts, indent=1))


def write_for_bart(folder: Path, data: Acquisition) -> None:
    """ksp, traj, pattern and maps, with frames in dimension 10 and without held-out readouts."""
    groups = fitted_by_frame(data)
    n_frames, n_readouts = groups.shape

    def sizes(components: int, coils: int) -> list[int]:
        return [components, data.n_samples, n_readouts, coils, *[1] * (TIME - 4), n_frames]

    def frames() -> Iterable:
        return map(data.readouts, groups)

    matrix = bart_matrix(data.matrix)
    zoom = torch.tensor(matrix) / torch.tensor(data.matrix)
    # Both programs divide by the root of the voxel count.
    kspace = (part.kspace / zoom.prod().sqrt() for part in frames())
    _write_cfl(folder / "ksp", sizes(1, data.n_coils), kspace)
    points = (pad(part.trajectory * zoom, (0, 3 - len(matrix))) for part in frames())
    _write_cfl(folder / "traj", sizes(3, 1), points)
    # BART applies it to both the data and the model. With these factors, AᴴWA ≈ I in each frame.
    roots = ((n_frames * zoom.prod() * part.weights).sqrt() for part in frames())
    _write_cfl(folder / "pattern", sizes(1, 1), roots)
    backwards = tuple(reversed(range(len(matrix))))
    maps = (crop_or_pad(coil, matrix).permute(backwards) for coil in _coil_maps(data))
    _write_cfl(folder / "maps", [*(*matrix, 1)[:3], data.n_coils], maps)


def bart_matrix(matrix: Sequence[int]) -> tuple[int, ...]:
    """BART centres an odd axis between two voxels, so such an axis gains a voxel at its start."""
    return tuple(n + n % 2 for n in matrix)


def frame_of_readouts(data: Acquisition) -> torch.Tensor:
    """(readouts,). The frames of a set that was saved binned are its bins."""
    return data.steps_of(torch.arange(data.n_readouts)) if data.states is None else data.states


def fitted_by_frame(data: Acquisition) -> torch.Tensor:
    """(frames, R): each frame's fitted readouts, padded with -1, for `Acquisition.readouts`."""
    frames = frame_of_readouts(data).where(data.fitted, -1)
    groups = [(frames == frame).nonzero()[:, 0] for frame in range(data.n_frames)]
    return torch.nn.utils.rnn.pad_sequence(groups, batch_first=True, padding_value=-1)


def _write_numpy(folder: Path, data: Acquisition) -> None:
    def create(name: str, dtype: type, *shape: int) -> np.ndarray:
        return np.lib.format.open_memmap(folder / f"{name}.npy", "w+", dtype, shape)

    shape = (data.n_readouts, data.n_samples)
    kspace = create("ksp", np.complex64, data.n_coils, *shape)
    trajectory = create("coord", np.float32, *shape, len(data.matrix))
    weights = create("dcf", np.float32, *shape)
    for rows in chunks(data.n_readouts, 8 * data.n_coils * data.n_samples):
        samples = data.readouts(torch.arange(rows.start, rows.stop)[:, None])
        kspace[:, rows] = samples.kspace.transpose(0, 1).numpy(force=True)
        trajectory[rows] = samples.trajectory.numpy(force=True)
        weights[rows] = samples.weights.numpy(force=True)
    maps = create("maps", np.complex64, data.n_coils, *data.matrix)
    for coil, values in enumerate(_coil_maps(data)):
        maps[coil] = values.numpy(force=True)
    np.save(folder / "frame.npy", frame_of_readouts(data).numpy())


def _coil_maps(data: Acquisition) -> Iterable[torch.Tensor]:
    normaliser = data.maps.normaliser(data.matrix)
    for coil in range(data.n_coils):
        yield data.maps.unnormalised(data.matrix, slice(coil, coil + 1))[0] * normaliser


def _write_cfl(stem: Path, sizes: Sequence[int], parts: Iterable[torch.Tensor]) -> None:
    """BART's first dimension is the fastest, so each part has its axes in the reverse order."""
    stem.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, sizes))}\n")
    with stem.with_suffix(".cfl").open("wb") as file:
        for part in parts:
            file.write(np.ascontiguousarray(part.numpy(force=True), "<c8").data)
