"""Prepared k-space, as the stages see it."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mocoexp.data.framing import frame_edges
from mocoexp.data.geometry import Geometry
from mocoexp.errors import InputError
from mocoexp.operators.grids import scaled_matrix
from mocoexp.operators.sense.coil_maps import CoilMaps, inverse_length
from mocoexp.operators.sense.plan import Sense, SensePlan
from mocoexp.prepare.rows import chunks, read_rows

FORMAT_VERSION = 1
MIN_GRIDDING_BYTES, GRIDDING_BYTES = 2**25, 2**29

Index = Tensor | np.ndarray | Sequence[int]


def gridding_bytes(n_coils: int, matrix: Sequence[int]) -> int:
    """The k-space that is gridded at once. With a sample a voxel, the FFTs add little."""
    return min(GRIDDING_BYTES, max(MIN_GRIDDING_BYTES, 8 * n_coils * math.prod(matrix)))


class Samples(NamedTuple):
    """B groups of readouts, each flattened to M samples.

    kspace: (B, C, M). trajectory: (B, M, D), in cycles per field of view.
    weights: (B, M), the k-space area of each sample; where it is zero, so is the k-space.
    times: (B,), in frames.
    """

    kspace: Tensor
    trajectory: Tensor
    weights: Tensor
    times: Tensor


class Acquisition:
    """A prepared scan at one resolution. It holds no truth.

    K-space is whitened, compressed, and scaled so that bright tissue is about 1. With the
    weights W, AᴴWA ≈ I over all fitted readouts, and so about I / n_frames over one frame.
    Held-out readouts come with zero k-space and zero weight.

    geometry: the output grid. matrix: the grid of this view.
    readouts_per_frame: in the shortest frame; others may have one more.
    fitted: (readouts,) False where held out.
    belt, ecg_s, states: (readouts,) or None, as in `Scan`.
    notes, warnings: as in `Scan`, with those of the preparation.
    calibration: what the scanner was found to have got wrong, as figures by name.
    corrections: the same in sentences, which are among the notes too.
    changes_in_time: False if the centre of k-space shows a still object.
    """

    def __init__(
        self,
        folder: Path,
        facts: dict[str, Any],
        matrix: Sequence[int] | None = None,
        parent: Acquisition | None = None,
    ) -> None:
        self.folder = folder
        self.facts = facts
        self.geometry = Geometry.from_plain(facts["geometry"])
        self.matrix = tuple(matrix or self.geometry.matrix)
        self.n_frames = self.geometry.n_frames
        self.n_coils, self.n_readouts, self._n_stored_samples = facts["shape"]
        self.readouts_per_frame: int = self.n_readouts // self.n_frames
        self.tr_s: float | None = facts["tr_s"]
        self.notes: tuple[str, ...] = tuple(facts["notes"])
        self.warnings: tuple[str, ...] = tuple(facts.get("warnings", ()))
        self.calibration: dict[str, float] = facts.get("calibration", {})
        self.corrections: tuple[str, ...] = tuple(facts.get("corrections", ()))
        self.changes_in_time: bool = facts.get("changes_in_time", True)
        with np.load(folder / "signals.npz") as signals:
            self.fitted = torch.from_numpy(signals["fitted"])
            self.belt, self.ecg_s, self.states = (
                torch.from_numpy(signals[name]) if name in signals else None
                for name in ("belt", "ecg_s", "states")
            )
        self.device: torch.device = parent.device if parent else torch.device("cpu")
        self.maps: CoilMaps = parent.maps if parent else _read_maps(folder)
        self._views: dict[tuple[int, ...], Acquisition] = parent._views if parent else {}
        self._views[self.matrix] = self

    @classmethod
    def open(cls, folder: str | Path) -> Acquisition:
        """What `prepare` left in a folder."""
        folder = Path(folder).absolute()
        facts = json.loads((folder / "acquisition.json").read_text())
        if facts["version"] != FORMAT_VERSION:
            raise InputError(f"{folder} was prepared by another version of mocoexp. Delete it.")
        return cls(folder, facts)

    @property
    def pictures(self) -> dict[str, np.ndarray]:
        """What the calibration did: title to a grey (height, width) picture."""
        if not (path := self.folder / "pictures.npz").exists():
            return {}
        with np.load(path) as file:
            return dict(file)

    @property
    def noise_variance(self) -> float | None:
        """Of one sample of this view, summed over the coils; it errs high. None if unknown."""
        variance = self.facts.get("noise_variance")
        return variance and variance * self._scale**2

    def at_resolution(self, fraction: float) -> Acquisition:
        """The scan on a grid `fraction` times as fine as the output's, at the same intensity."""
        return self.on_matrix(scaled_matrix(self.geometry.matrix, fraction))

    def on_matrix(self, matrix: Sequence[int]) -> Acquisition:
        """The scan on any grid over the field of view, without the k-space that it cannot hold."""
        return self._views.get(tuple(matrix)) or Acquisition(self.folder, self.facts, matrix, self)

    def to(self, device: torch.device | str) -> Acquisition:
        """Serve samples on another device from now on, from every view."""
        device = torch.device(device)
        if device != self.device:
            maps = self.maps.to(device)
            for view in self._views.values():
                view.device, view.maps = device, maps
                view.release()
        return self

    def release(self) -> None:
        """Free what this view holds in memory; it is read again when needed."""
        for name in ("_resident", "_plan"):
            self.__dict__.pop(name, None)

    def release_all(self) -> None:
        """`release` every view of the scan."""
        for view in self._views.values():
            view.release()

    @property
    def n_samples(self) -> int:
        """Samples in a readout of this view."""
        return self.columns.stop - self.columns.start

    def step_edges(self, steps_per_frame: int = 1) -> Tensor:
        """(steps + 1,): time step s holds the readouts from edges[s] up to edges[s + 1]."""
        return torch.from_numpy(frame_edges(self.n_readouts, self.n_frames * steps_per_frame))

    def steps_of(self, readouts: Tensor, steps_per_frame: int = 1) -> Tensor:
        """The time step that holds each of these readouts."""
        return ((readouts + 1) * self.n_frames * steps_per_frame - 1) // self.n_readouts

    def times_of(self, readouts: Tensor) -> Tensor:
        """The middle of each of these readouts, in frames. It lies in the readout's own frame."""
        edges, frames = self.step_edges(), self.steps_of(readouts)
        return frames + (readouts - edges[frames] + 0.5) / edges.diff()[frames]

    def readouts(self, index: Index) -> Samples:
        """Groups of readouts, from (B, R) or (R,) numbers. -1 pads a group with zero weight."""
        rows = torch.atleast_2d(torch.as_tensor(index, device="cpu"))
        is_real = rows >= 0
        times = self.times_of(rows.clamp(min=0)) * is_real
        return self._gather(rows, times.sum(1) / is_real.sum(1).clamp(min=1))

    def frames(self, index: Index, steps_per_frame: int = 1) -> Samples:
        """The (B,) time steps `index`, when each frame is split into `steps_per_frame`."""
        index = torch.as_tensor(index, device="cpu").reshape(-1, 1)
        edges = self.step_edges(steps_per_frame)
        rows = edges[index] + torch.arange(int(edges.diff().max()))
        rows = torch.where(rows < edges[index + 1], rows, -1)
        return self._gather(rows, (index[:, 0] + 0.5) / steps_per_frame)

    def held_out(self, index: Index) -> Samples:
        """Held-out readouts (R,) with their true k-space, as one group. Only scores may call it."""
        index = torch.as_tensor(index, device="cpu")
        rows = ((~self.fitted).cumsum(0) - 1)[index].numpy()
        parts = self._read(index.numpy(), rows, "heldout_")
        return self._as_samples(parts, self.times_of(index).mean()[None])

    def trajectory(self, readouts: slice) -> np.ndarray:
        """(readouts, stored samples, D): their whole trajectories, whatever this view holds."""
        return read_rows(self.folder / "trajectory.npy", readouts)

    def sense(self, samples: Samples) -> Sense:
        """The operator from images on `matrix` to these samples."""
        return self._plan(samples.trajectory)

    def stream(self, readout_weights: Tensor | None = None) -> Iterator[Samples]:
        """All readouts, in single groups that fit in memory.

        readout_weights: (readouts,) factors on the weights; readouts with zero are skipped.
        """
        factors = self.fitted.float() * (1 if readout_weights is None else readout_weights.cpu())
        used = factors.nonzero()[:, 0]
        limit = gridding_bytes(self.n_coils, self.matrix)
        for rows in chunks(len(used), 8 * self.n_coils * self.n_samples, limit):
            samples = self.readouts(used[rows])
            per_sample = factors[used[rows]].repeat_interleave(self.n_samples).to(self.device)
            yield samples._replace(weights=samples.weights * per_sample)

    @torch.no_grad()
    def gridded(self, readout_weights: Tensor | None = None) -> Tensor:
        """(*matrix): the image from `adjoint`, without the bias field that whitening adds."""
        return self.adjoint(readout_weights).div_(self.coil_power())

    def coil_power(self) -> Tensor:
        """(*matrix) or (): the diagonal of AᴴWA. It is 1 but for `CoilMaps.mixed`."""
        if self.maps.unmixing is None:
            return torch.ones((), device=self.device)
        coils = (slice(coil, coil + 1) for coil in range(self.n_coils))
        length = inverse_length(self.maps.unnormalised(self.matrix, c)[0] for c in coils)
        return (self.maps.normaliser(self.matrix) / length).nan_to_num_(1).square_()

    @torch.no_grad()
    def adjoint(self, readout_weights: Tensor | None = None) -> Tensor:
        """(*matrix): AᴴWy over all readouts, each weighted further by (readouts,) factors."""
        image = torch.zeros(self.matrix, dtype=torch.complex64, device=self.device)
        for samples in self.stream(readout_weights):
            image += self.sense(samples).adjoint(samples.kspace * samples.weights[:, None])[0]
        return image

    @cached_property
    def _plan(self) -> SensePlan:
        return SensePlan(self.maps, self.matrix, self.facts["backend"], self.device)

    @cached_property
    def _resident(self) -> tuple[Tensor, ...] | None:
        """All readouts, if they fit in the memory allowed."""
        sample_bytes = 8 * self.n_coils + 4 * len(self.matrix) + 4
        if self.n_readouts * self.n_samples * sample_bytes > self.facts["memory_gb"] * 2**30:
            return None
        parts = list(chunks(self.n_readouts, self._n_stored_samples * sample_bytes))
        first = self._read(parts[0], parts[0])
        whole = tuple(part.new_empty(self.n_readouts, *part.shape[1:]) for part in first)
        for rows in parts:
            for target, part in zip(whole, self._read(rows, rows), strict=True):
                target[rows] = part
        return whole

    @cached_property
    def columns(self) -> slice:
        """The stretch of a readout that holds every sample within this view's k-space."""
        is_used = torch.zeros(self._n_stored_samples, dtype=torch.bool)
        for rows in chunks(self.n_readouts, 16 * self._n_stored_samples):
            trajectory = torch.from_numpy(read_rows(self.folder / "trajectory.npy", rows))
            is_used |= self._holds(trajectory).any(0)
        used = is_used.nonzero()[:, 0].tolist() or [0]
        return slice(used[0], used[-1] + 1)

    @property
    def _scale(self) -> float:
        # The operators divide by the root of the voxel count.
        fraction = math.prod(self.matrix) / math.prod(self.geometry.matrix)
        return math.sqrt(fraction) * self.facts["scale"]

    def _holds(self, trajectory: Tensor) -> Tensor:
        """Which samples this view keeps: on a coarser grid, a shrunken copy of the whole region."""
        slack = 1 + 1e-4
        sizes = list(zip(self.matrix, self.geometry.matrix, strict=True))
        half = torch.tensor([min(own, full) / 2 for own, full in sizes])
        holds = (trajectory.abs() <= slack * half).all(-1)
        if self.geometry.reach is not None and any(own < full for own, full in sizes):
            k_max = torch.tensor(self.geometry.reach)
            is_cut = torch.tensor([own < full for own, full in sizes]) & k_max.isfinite()
            k_max = torch.where(is_cut, k_max.minimum(half), k_max)
            holds &= (trajectory / k_max).square().sum(-1) <= slack
        return holds

    def _read(
        self, readouts: np.ndarray | slice, rows: np.ndarray | slice, prefix: str = ""
    ) -> tuple[Tensor, ...]:
        """K-space (R, C, S), trajectory (R, S, D) and weights (R, S), from `rows` of the files."""
        columns, folder = self.columns, self.folder
        trajectory = torch.from_numpy(read_rows(folder / "trajectory.npy", readouts, columns))
        weights = torch.from_numpy(read_rows(folder / f"{prefix}weights.npy", rows, columns))
        kspace = read_rows(folder / f"{prefix}kspace.npy", rows, slice(None), columns)
        holds = self._holds(trajectory)
        trajectory *= holds[..., None]
        weights *= holds
        scaled = torch.from_numpy(kspace).mul_((weights > 0)[:, None] * self._scale)
        return tuple(part.to(self.device) for part in (scaled, trajectory, weights))

    def _gather(self, index: Tensor, times: Tensor) -> Samples:
        flat = index.flatten()
        rows = flat.clamp(min=0)
        if self._resident is None:
            parts = self._read(rows.numpy(), rows.numpy())
        else:
            parts = tuple(part.index_select(0, rows.to(self.device)) for part in self._resident)
        if flat.min() < 0:
            is_real = (flat >= 0).to(self.device)
            parts = (parts[0] * is_real[:, None, None], parts[1], parts[2] * is_real[:, None])
        return self._as_samples(parts, times)

    def _as_samples(self, parts: Sequence[Tensor], times: Tensor) -> Samples:
        kspace, trajectory, weights = (part.unflatten(0, (len(times), -1)) for part in parts)
        return Samples(
            kspace.transpose(1, 2).flatten(2).contiguous(),
            trajectory.flatten(1, 2),
            weights.flatten(1),
            times.to(self.device, torch.float32),
        )


def _read_maps(folder: Path) -> CoilMaps:
    with np.load(folder / "maps.npz") as arrays:
        return CoilMaps.from_arrays(dict(arrays))
