"""The pictures that a run makes of itself: snapshots, a short movie and its loss curves."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch

from mocoexp.analysis.views import montage, to_colour, to_grey
from mocoexp.data.atomic import atomic_path
from mocoexp.data.geometry import Geometry
from mocoexp.models.movie import Movie
from mocoexp.models.result import Result
from mocoexp.operators.grids import resize_linear
from mocoexp.operators.warping.fields import jacobian_determinant

MOVIE_FRAMES = 100
# A large scan's movie is shorter, so that drawing it stays a small part of the run.
MOVIE_VOXELS = 1e9
PREVIEW_VOXELS = 2e8
FRAMES_SEARCHED = 8
LONGEST_FIELD_AXIS = 128


@torch.no_grad()
def snapshots(movie: Movie, geometry: Geometry) -> dict[str, np.ndarray]:
    """uint8 pictures of the central slices: `image` and, with motion, `field` and `jacobian`.

    With motion they show the frame that moves most, of a few. The field has one row for each
    component, red for positive; the Jacobian runs from 0.5 (blue) to 1.5 (red).
    """
    frame, pictures = movie.n_frames // 2, {}
    if movie.motion is not None:
        frames = torch.linspace(0, movie.n_frames - 1, FRAMES_SEARCHED).long().unique().tolist()
        sizes = [float(movie.motion(movie.times_of(t)[:1]).square().mean()) for t in frames]
        frame = frames[int(np.argmax(sizes))]
        grid = [min(n, LONGEST_FIELD_AXIS) for n in geometry.matrix]
        field = resize_linear(movie.motion(movie.times_of(frame)[:1]), grid).cpu()
        extent = np.multiply(geometry.matrix, geometry.voxel_mm or 1.0)
        rows = [
            montage(part * n, geometry) for part, n in zip(field[0].numpy(), extent, strict=True)
        ]
        pictures["field"] = to_colour(np.concatenate(rows))
        change = jacobian_determinant(field)[0].numpy() - 1
        pictures["jacobian"] = to_colour(montage(change, geometry), span=0.5)
    image = movie.frame(frame, geometry.matrix, geometry.reach).abs().cpu().numpy()
    return {"image": to_grey(montage(image, geometry)), **pictures}


def movie_frames(result: Result) -> np.ndarray:
    """(T, H, W) uint8: the central slices of the first frames, in one window."""
    affordable = max(2, int(MOVIE_VOXELS / math.prod(result.geometry.matrix)))
    frames = range(min(len(result), MOVIE_FRAMES, affordable))
    return to_grey(np.stack([montage(result[frame], result.geometry) for frame in frames]))


@torch.no_grad()
def preview_frames(movie: Movie, geometry: Geometry) -> np.ndarray:
    """As `movie_frames`, from a fit that is still going, on the grid that it has reached."""
    matrix = [min(pair) for pair in zip(movie.matrix, geometry.matrix, strict=True)]
    affordable = max(2, int(PREVIEW_VOXELS / math.prod(movie.matrix) / movie.steps_per_frame))
    frames = range(min(movie.n_frames, MOVIE_FRAMES, affordable))
    images = (movie.frame(frame, matrix).abs().cpu().numpy() for frame in frames)
    return to_grey(np.stack([montage(image, geometry) for image in images]))


def draw_curves(histories: Mapping[str, list[dict[str, float]]], path: Path) -> None:
    """One panel for each stage that logged anything, with a line for each value."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    logged = {stage: epochs for stage, epochs in histories.items() if any(epochs)}
    n_columns = min(3, max(1, len(logged)))
    n_rows = max(1, math.ceil(len(logged) / n_columns))
    figure = Figure(figsize=(5.4 * n_columns, 3.2 * n_rows), layout="constrained")
    if not logged:
        figure.text(0.5, 0.5, "This method has no loss curves.", ha="center")
    for index, (stage, epochs) in enumerate(logged.items(), 1):
        axes = figure.add_subplot(n_rows, n_columns, index, title=stage, xlabel="epoch")
        for name in dict.fromkeys(name for values in epochs for name in values):
            points = [(n, values[name]) for n, values in enumerate(epochs, 1) if name in values]
            axes.plot(
                *zip(*points, strict=True), marker="." if len(points) < 30 else "", label=name
            )
        every_value = [value for values in epochs for value in values.values()]
        if min(every_value) >= 0 and max(every_value) > 0:
            axes.set_yscale("log", nonpositive="mask")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.legend(fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=100)


def draw_lines(title: str, lines: Mapping[str, Sequence[float]], path: Path) -> None:
    """A plot that a stage gave, such as its breathing signal. NaN leaves a gap."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    axes = figure.add_subplot(title=title)
    for label, values in lines.items():
        axes.plot(values, marker="." if len(values) < 30 else "", linewidth=1, label=label)
    axes.legend(fontsize="x-small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=100)
