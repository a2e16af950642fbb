"""The measurements that a user asked for. They need only a result and its earlier findings."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from mocoexp.analysis import views
from mocoexp.analysis.extras.cycles import mean_cycle
from mocoexp.analysis.extras.oblique import Slices
from mocoexp.analysis.extras.point_tracking import locate, measure_target
from mocoexp.analysis.extras.split_half import measure_split_half
from mocoexp.analysis.gathering.context import AnalysisContext
from mocoexp.analysis.gathering.series import MovieFrames
from mocoexp.analysis.masks import write_volumes
from mocoexp.analysis.options import Cycle, Options, View
from mocoexp.data.geometry import Geometry
from mocoexp.errors import InputError
from mocoexp.models.movie import Movie

N_SHOWN_FRAMES = 60
SLICE_PIXELS = 160
N_COLUMNS = 4


def check_extras(options: Options, geometry: Geometry) -> None:
    """Refuse points, masks and views that do not lie in the image."""
    for name, target in options.follow.items():
        locate(name, target, geometry)
    for name, view in options.views.items():
        Slices(name, view, geometry, None)


def measure_extras(
    context: AnalysisContext, options: Options, halves: Sequence[Movie] = ()
) -> None:
    frame = context.found.frame or 0
    for name, target in options.follow.items():
        measure_target(context, name, target, frame)
    centre = context.found.traces.get("heart_mm")
    stacks = {
        name: Slices(name, view, context.geometry, centre) for name, view in options.views.items()
    }
    for name, stack in stacks.items():
        title = f"View {name}"
        _show_view(context, context.series, stack, title, f"view_{name}")
        context.found.captions[title] = _describe(options.views[name], stack, centre is not None)
    for cycle in dict.fromkeys(options.cycles):
        _show_cycle(context, cycle, options.phases, stacks)
    if halves:
        measure_split_half(context, halves, frame)


def _show_cycle(
    context: AnalysisContext, cycle: Cycle, n_phases: int, stacks: Mapping[str, Slices]
) -> None:
    try:
        mean = mean_cycle(context.series, cycle, n_phases, context.found.traces)
    except InputError as error:
        return context.skip(f"mean {cycle}", str(error), asked=True)
    title, geometry = f"Mean {cycle}", mean.result.geometry
    series = MovieFrames(mean.result.movie, geometry)
    pictures = [views.montage(series.magnitude(t), geometry) for t in range(n_phases)]
    context.animate(title, views.to_grey(np.stack(pictures)), geometry.frame_s)
    context.found.captions[title] = mean.caption
    if context.folder is not None:
        mean.result.save(context.folder / f"mean_{cycle}.h5")
        volumes = map(series.magnitude, range(n_phases))
        write_volumes(context.folder / f"mean_{cycle}.nii.gz", geometry, volumes)
    for name, stack in stacks.items():
        _show_view(context, series, stack, f"{title} in view {name}", f"mean_{cycle}_view_{name}")
        context.found.captions[f"{title} in view {name}"] = mean.caption
    return None


def _show_view(
    context: AnalysisContext, series: MovieFrames, stack: Slices, title: str, file: str
) -> None:
    pictures: list[np.ndarray] = []

    def cuts(n_frames: int) -> Iterator[np.ndarray]:
        for frame in range(n_frames):
            cut = stack.cut(series.magnitude(frame))
            if frame < N_SHOWN_FRAMES:
                pictures.append(_tiled(cut))
            yield cut

    frame_s = series.geometry.frame_s
    if context.folder is None:
        list(cuts(min(series.n_frames, N_SHOWN_FRAMES)))
    else:
        geometry = replace(stack.geometry, n_frames=series.n_frames, frame_s=frame_s)
        write_volumes(context.folder / f"{file}.nii.gz", geometry, cuts(series.n_frames))
    context.animate(title, views.to_grey(np.stack(pictures)), frame_s)


def _tiled(cut: np.ndarray) -> np.ndarray:
    """The slices of a (side, side, slices) stack, in reading order."""
    n_columns = min(cut.shape[2], max(N_COLUMNS, round(cut.shape[2] ** 0.5)))
    side = min(SLICE_PIXELS, N_COLUMNS * SLICE_PIXELS // n_columns)
    tiles = [views.resample(one, (side, side)) for one in np.moveaxis(cut, 2, 0)]
    tiles += [np.zeros_like(tiles[0])] * (-len(tiles) % n_columns)
    return np.vstack([np.hstack(tiles[i : i + n_columns]) for i in range(0, len(tiles), n_columns)])


def _describe(view: View, stack: Slices, knows_heart: bool) -> str:
    assert stack.geometry.voxel_mm is not None
    side_mm = stack.geometry.matrix[0] * stack.geometry.voxel_mm[0]
    words = (
        f"Each slice is {side_mm:.0f} mm wide"
        + f", {view.gap:g} mm from the next" * (view.slices > 1)
        + "."
    )
    if isinstance(view.plane, str) and view.apex is None:
        words += " The angle is that of a typical heart: give the view an apex for this one's."
    if view.centre is None and not knows_heart:
        words += " The centre is that of the image: give the view a centre."
    return words
