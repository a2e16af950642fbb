"""A movie as the analysis reads it, and the one pass that gathers what the measures need."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from mocoexp.analysis.accuracy import TruthComparison, to_template
from mocoexp.analysis.gathering.preview import PreviewRecorder
from mocoexp.analysis.gathering.quality import NOT_TISSUE, Flicker
from mocoexp.analysis.gathering.rows import Rows
from mocoexp.analysis.perfusion import PerfusionComparison
from mocoexp.analysis.regions import Box, Diaphragm, pool
from mocoexp.data.geometry import Geometry
from mocoexp.models.drawn_frames import DrawnFrames
from mocoexp.models.movie import Movie
from mocoexp.models.result import Result
from mocoexp.operators.grids import positions, resize_linear
from mocoexp.operators.warping.fields import jacobian_determinant
from mocoexp.operators.warping.plain import sample_linear, voxel_indices

N_SCOUT_PAIRS = 6
SCOUT_SIDE = 48
HALF_BREATH_S = 1.5
THUMBNAIL_SIDE = 16
N_PROBES = 1500
# Beyond this many frames, what is kept of each gets coarser, so that it takes no more in all.
FRAMES_IN_FULL = 500
# A binned method's state changes from readout to readout; so many instants stand for a frame.
BINNED_INSTANTS = 4
GOLDEN_STEP = (math.sqrt(5) - 1) / 2


def spread_frames(count: int, n_frames: int) -> list[int]:
    """Up to `count` frames, spaced unevenly so that they cannot keep step with the breath."""
    if n_frames <= count:
        return list(range(n_frames))
    return sorted({int(index * GOLDEN_STEP % 1 * n_frames) for index in range(count)})


class MovieFrames:
    """Magnitudes and fields on the output grid, computed when asked for and never held."""

    def __init__(self, movie: Movie, geometry: Geometry, drawn: DrawnFrames | None = None) -> None:
        self.movie, self.geometry = movie, geometry
        self.result = Result(movie, geometry)
        self.result.drawn = drawn
        self.n_frames = geometry.n_frames
        self.spacing = np.array(geometry.voxel_mm or [1.0] * len(geometry.matrix))
        self.unit = "mm" if geometry.voxel_mm else "voxels"
        # On a large matrix, a grid finer than the control points shows nothing new of a field.
        control = movie.motion.grid if movie.motion else geometry.matrix
        sizes = zip(geometry.matrix, control, strict=True)
        self.field_grid = tuple(min(n, max(m, 96)) for n, m in sizes)
        self.n_instants = movie.steps_per_frame if movie.schedule is None else BINNED_INSTANTS

    def instants(self) -> Tensor:
        """(frames x n_instants,): every time that the movie resolves, in frames."""
        steps = torch.arange(self.n_frames * self.n_instants, device=self.movie.device)
        return (steps + 0.5) / self.n_instants

    def magnitude(self, frame: int) -> np.ndarray:
        return np.abs(self.result[frame])

    def field(self, frame: int) -> Tensor:
        """(1, D, *field_grid) in fields of view. The movie must have motion."""
        displacement = self.movie.displacement(frame, self.field_grid)
        assert displacement is not None
        sizes = displacement.new_tensor(self.field_grid).reshape(-1, *[1] * len(self.field_grid))
        return (displacement / sizes)[None]

    def spread(self, count: int, before: int | None = None) -> list[int]:
        return spread_frames(count, before or self.n_frames)

    def scout(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pairs of frames half a breath apart: their mean, their numbers, and coarse copies."""
        frame_s = self.geometry.frame_s or 0.5
        lag = min(max(1, round(HALF_BREATH_S / frame_s)), self.n_frames // 2)
        starts = self.spread(N_SCOUT_PAIRS, self.n_frames - lag)
        coarse = [min(n, SCOUT_SIDE) for n in self.geometry.matrix]
        mean = np.zeros(self.geometry.matrix, np.float32)
        pairs = np.empty((len(starts), 2, *coarse), np.float32)
        frames = np.add.outer(starts, [0, lag])
        for pair, member in np.ndindex(frames.shape):
            magnitude = self.magnitude(int(frames[pair, member]))
            mean += magnitude / (2 * len(starts))
            pairs[pair, member] = pool(magnitude, coarse)
        return mean, frames, pairs

    def uptake(self, boxes: Mapping[str, Box], reference: int) -> dict[str, np.ndarray]:
        """The signal over time of the tissue that fills each box in the reference frame.

        It is read from the images before they are warped, so the movie must have motion.
        """
        movie, matrix = self.movie, self.geometry.matrix
        seen = positions(matrix, movie.device)[None]
        sources = seen + resize_linear(self.field(reference), matrix)
        curves: dict[str, list[float]] = {name: [] for name in boxes}
        for time in torch.arange(self.n_frames, device=movie.device)[:, None] + 0.5:
            image = movie.images(time)
            bias_field = None if movie.shading is None else movie.shading(time)
            for name, box in boxes.items():
                inside = (slice(None), slice(None), *box)
                values = _magnitudes_at(image, sources[inside])
                if bias_field is not None:
                    values = values * _magnitudes_at(bias_field, seen[inside])
                curves[name].append(float(values.mean()))
        return {name: np.array(curve) for name, curve in curves.items()}


def _magnitudes_at(image: Tensor, points: Tensor) -> Tensor:
    parts = torch.view_as_real(image.resolve_conj()) if image.is_complex() else image[..., None]
    indices = voxel_indices(points, image.shape[1:])
    return sample_linear(parts.movedim(-1, 1), indices, "border").norm(dim=1)


@dataclass
class Traces:
    """Small things kept of every frame. A part stays empty when the scan cannot fill it.

    windows: the diaphragm's. thumbnails: very coarse images. means: of each tissue's box.
    probes: (D, N) voxels spread over the body. motion: how far tissue has moved at each of them,
    in the series' unit. mapped_tracks: the truth's tracks, taken to the template.
    """

    flicker: Flicker
    preview: PreviewRecorder
    probes: np.ndarray
    windows: Rows
    thumbnails: Rows
    motion: Rows
    mapped_tracks: Rows
    means: dict[str, list[float]] = field(default_factory=dict)
    min_jacobians: list[float] = field(default_factory=list)
    folded_fractions: list[float] = field(default_factory=list)


def gather(
    series: MovieFrames,
    body: np.ndarray,
    boxes: Mapping[str, Box],
    diaphragm: Diaphragm | None,
    accuracy: TruthComparison | None,
    tracks: np.ndarray | None,
    perfusion: PerfusionComparison | None,
) -> Traces:
    """Stream every frame once."""
    matrix = series.geometry.matrix
    inside = np.flatnonzero(body)
    thrift = np.clip(FRAMES_IN_FULL / series.n_frames, 0.2, 1)
    n_probes = min(round(N_PROBES * thrift), len(inside))
    chosen = np.random.default_rng(0).choice(inside, n_probes, replace=False)
    probes = np.array(np.unravel_index(np.sort(chosen), matrix))
    windows, thumbnails, motion, mapped = (Rows(series.n_frames) for _ in range(4))
    preview = PreviewRecorder(series.geometry)
    traces = Traces(Flicker(body), preview, probes, windows, thumbnails, motion, mapped)
    thumbnail = [min(n, round(THUMBNAIL_SIDE * thrift ** (1 / 3))) for n in matrix]

    for frame in range(series.n_frames):
        magnitude, displacement = series.magnitude(frame), None
        traces.flicker.add(magnitude)
        traces.thumbnails.append(pool(magnitude, thumbnail))
        if accuracy is not None:
            accuracy.add(frame, magnitude)
        if diaphragm is not None:
            traces.windows.append(diaphragm.window(magnitude))
        for name, box in boxes.items():
            if name not in NOT_TISSUE:
                traces.means.setdefault(name, []).append(float(magnitude[box].mean()))
        if series.movie.motion is not None:
            fields = series.field(frame)
            jacobian = jacobian_determinant(fields)
            traces.min_jacobians.append(float(jacobian.min()))
            traces.folded_fractions.append(float((jacobian <= 0).sum()) / jacobian.numel())
            displacement = resize_linear(fields, matrix)[0].cpu().numpy()
            displacement *= np.array(matrix, np.float32).reshape(-1, *[1] * len(matrix))
            moved = -displacement[(slice(None), *probes)] * series.spacing[:, None]
            traces.motion.append(moved.astype(np.float32))
            if tracks is not None:
                traces.mapped_tracks.append(to_template(tracks[frame], displacement))
        if perfusion is not None:
            perfusion.add(frame, magnitude, displacement)
        traces.preview.add(frame, magnitude, displacement)
    return traces
