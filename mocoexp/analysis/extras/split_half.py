"""Error bars without a truth: where fits to two halves of the readouts disagree.

Were each half's error independent noise, half their difference would be the error of the fit to
all readouts. What both get wrong alike, such as the blur of a regulariser, does not show.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy import ndimage

from mocoexp.analysis import signals, views
from mocoexp.analysis.accuracy import to_template
from mocoexp.analysis.gathering.context import AnalysisContext
from mocoexp.analysis.gathering.series import MovieFrames
from mocoexp.analysis.masks import write_volume
from mocoexp.analysis.regions import body_mask
from mocoexp.models.movie import Movie
from mocoexp.operators.grids import resize_linear
from mocoexp.operators.warping.warp import warp, warp_adjoint

MAX_FRAMES = 64
CAPTION = (
    "Half the root-mean-square difference of fits to two halves of the readouts. It leaves out "
    "what both get wrong alike, so expect the true error to be about twice as large, and more "
    "where the method cannot express the motion."
)


def measure_split_half(context: AnalysisContext, movies: Sequence[Movie], frame: int) -> None:
    """movies: the fits to the two halves. frame: the one whose anatomy the fields' map lies on."""
    halves = [MovieFrames(movie, context.geometry) for movie in movies]
    frames, image = context.series.spread(MAX_FRAMES), context.series.magnitude(frame)
    white = views.white_level(image)
    body = body_mask(image, white)
    truth = context.truth
    if truth and truth.images.shape != (context.series.n_frames, *context.geometry.matrix):
        truth = None

    error = 100 * _image_difference(halves, frames) / 2 / white
    _show(context, "images", error, "% of bright tissue's signal", image, body)
    context.record(halves_image_error_percent=_rms(error[body]))
    if truth is not None:
        true = 100 * _true_image_error(context.series, truth.images, frames) / white
        _compare(context, "image", error[body], true[body])

    if context.series.movie.motion is None or len(frames) < 2:
        return
    error, unit = _field_difference(context.series, halves, frames, frame) / 2, context.series.unit
    _show(context, "fields", error, unit, image, body)
    context.record(**{f"halves_motion_error_{unit}": _rms(error[body])})
    if truth is not None and truth.tracks is not None:
        foretold = ndimage.map_coordinates(error, truth.tracks[frame], order=1, mode="nearest")
        _compare(
            context, "motion", foretold, _true_track_error(context.series, truth.tracks, frames)
        )


def _image_difference(halves: Sequence[MovieFrames], frames: list[int]) -> np.ndarray:
    first, second = halves
    squares = sum((first.magnitude(t) - second.magnitude(t)) ** 2 for t in frames)
    return _local_root(np.divide(squares, len(frames)))


def _local_root(squares: np.ndarray) -> np.ndarray:
    """A template's noise is the same in every frame, so one voxel alone says little of its size."""
    return np.sqrt(ndimage.gaussian_filter(squares, 1))


def _field_difference(
    whole: MovieFrames, halves: Sequence[MovieFrames], frames: list[int], reference: int
) -> np.ndarray:
    """(*matrix): how far each piece of tissue's two paths lie apart, in the series' unit.

    Each fit has its template in a pose of its own. So the difference is followed along the paths
    of the whole fit, and only what it changes over time counts.
    """
    grid, matrix = whole.field_grid, whole.geometry.matrix
    first = whole.field(reference)
    extent = first.new_tensor(whole.spacing * matrix).view(-1, *[1] * len(grid))
    sums, squares, counts = first.new_zeros(3, *first.shape[1:])
    for frame in frames:
        apart = resize_linear((halves[0].field(frame) - halves[1].field(frame))[0], grid) * extent
        pushed = warp_adjoint(
            torch.complex(apart, torch.ones_like(apart)), whole.field(frame), grid
        )
        is_seen = pushed.imag > 0.1
        apart = pushed.real / pushed.imag.clamp(min=0.1) * is_seen
        sums, squares, counts = sums + apart, squares + apart**2, counts + is_seen
    counts = counts.clamp(min=1)
    spread = (squares / counts - (sums / counts) ** 2).sum(0).clamp(min=0).sqrt()
    return warp(spread[None], first, matrix)[0].cpu().numpy()


def _true_image_error(series: MovieFrames, truth: np.ndarray, frames: list[int]) -> np.ndarray:
    """(*matrix): the root mean square over time, with the truth at the run's brightness."""
    own, both, true = np.zeros((3, *series.geometry.matrix))
    for frame in frames:
        seen, known = series.magnitude(frame).astype(float), truth[frame].astype(float)
        own, both, true = own + seen**2, both + seen * known, true + known**2
    gain = both.sum() / (true.sum() or 1)
    return _local_root((own - 2 * gain * both + gain**2 * true).clip(0) / len(frames))


def _true_track_error(series: MovieFrames, tracks: np.ndarray, frames: list[int]) -> np.ndarray:
    """(points,): the root mean square tracking error of each true track."""
    fields = (series.movie.displacement(t, series.geometry.matrix) for t in frames)
    mapped = [
        to_template(tracks[t], field.cpu().numpy())
        for t, field in zip(frames, fields, strict=True)
        if field is not None
    ]
    return np.linalg.norm(np.std(mapped, 0) * series.spacing[:, None], axis=0)


def _compare(context: AnalysisContext, what: str, foretold: np.ndarray, true: np.ndarray) -> None:
    if foretold.any():
        context.record(**{f"true_over_halves_{what}": _rms(true) / _rms(foretold)})
        context.record(**{f"true_r_{what}": float(signals.correlation(foretold, true))})


def _show(
    context: AnalysisContext,
    what: str,
    error: np.ndarray,
    unit: str,
    image: np.ndarray,
    body: np.ndarray,
) -> None:
    found, geometry, title = context.found, context.geometry, f"Error bars of the {what}"
    found.pictures[title] = views.montage(error, geometry)
    found.scales[title] = (0.0, float(f"{np.percentile(error[body], 99):.1g}") or 1.0)
    found.units[title], found.captions[title] = unit, CAPTION
    found.backdrops[title] = np.stack([views.montage(v, geometry) for v in (image, 1.0 * body)])
    if context.folder is not None:
        write_volume(context.folder / f"error_of_{what}.nii.gz", geometry, error)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
