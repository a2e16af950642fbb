"""The analysis that follows every run, of every method."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch

from mocoexp.analysis import latents
from mocoexp.analysis.extras.measuring import check_extras, measure_extras
from mocoexp.analysis.gathering.context import AnalysisContext, TraceContext
from mocoexp.analysis.gathering.series import MovieFrames
from mocoexp.analysis.lungs.measuring import measure_lungs
from mocoexp.analysis.masks import read_mask
from mocoexp.analysis.measures import basics, rhythms
from mocoexp.analysis.options import Options
from mocoexp.analysis.regions import parse_regions
from mocoexp.analysis.store import Measurements
from mocoexp.constraints import ArgumentsOf, check_arguments
from mocoexp.data.geometry import Geometry
from mocoexp.data.scan import Truth
from mocoexp.models.drawn_frames import DrawnFrames
from mocoexp.models.movie import Movie
from mocoexp.prepare.acquisition import Acquisition


def check_settings(geometry: Geometry, **keys: Annotated[Any, ArgumentsOf(Options)]) -> Options:
    """The keys of conf/analysis, checked. Call it before a fit, so that a slip costs no time."""
    check_arguments(Options, keys, "analysis")
    options = Options(**keys)
    options.check(geometry)
    check_extras(options, geometry)
    if options.lungs.mask is not None:
        read_mask(options.lungs.mask, geometry, "analysis.lungs.mask")
    return options


@torch.no_grad()
def analyse(
    movie: Movie,
    geometry: Geometry,
    truth: Truth | None = None,
    belt: np.ndarray | None = None,
    *,
    regions: Mapping[str, Any] | None = None,
    frame: int | None = None,
    heart_band_hz: Sequence[float] = (0.7, 2.5),
    heart_pass_hz: float = 0.05,
    ecg_s: np.ndarray | None = None,
    data: Acquisition | None = None,
    half_fits: Sequence[Movie] = (),
    folder: str | Path | None = None,
    drawn: DrawnFrames | None = None,
    **keys: Any,
) -> Measurements:
    """Measure a finished movie; docs/analysis.md defines each figure.

    belt, ecg_s: (readouts,) traces, as in `Scan`.
    data: the readouts that the movie was fitted to, which tell whether its motion is real,
        and show the lung's dimming best.
    half_fits: the fits to two halves of those, for error bars.
    folder: where to write tables and volumes; None writes none.
    drawn: where a run keeps this movie's frames, so as to draw each only once.
    The other keys are those of conf/analysis. What the scan cannot give is left out, with a line
    in the log and in the notes.
    """
    keys |= {"heart_band_hz": heart_band_hz, "heart_pass_hz": heart_pass_hz}
    options = check_settings(geometry, regions=regions, frame=frame, **keys)
    boxes = parse_regions(regions, len(geometry.matrix))
    series = MovieFrames(movie, geometry, drawn)
    context = TraceContext(series, truth, boxes, None if folder is None else Path(folder))
    for name, trace in (("belt", belt), ("ecg_s", ecg_s)):
        if trace is not None and np.isfinite(trace).all() and np.ptp(trace) > 0:
            context.found.traces[name] = np.asarray(trace, np.float32)
    basics.measure_accuracy(context)
    basics.measure_perfusion(context)
    breathing = rhythms.measure_breathing(context, belt, data)
    rhythms.measure_heartbeat(
        context, breathing, (heart_band_hz[0], heart_band_hz[1]), heart_pass_hz
    )
    # Where the true breath is known it picks the frames, so that every method shows the same.
    depth = breathing.depth if context.true_breathing is None else context.true_breathing
    if frame is None:
        frame = 0 if depth is None else int(np.argmax(depth <= np.percentile(depth, 20)))
    context.found.frame = frame = int(frame)
    basics.measure_still_image(context, frame)
    basics.measure_uptake(context, frame)
    basics.measure_fields(context)
    if breathing.no_fields is None and depth is not None:
        measure_lungs(context, options.lungs, frame, int(depth.argmax()), data)
    elif options.lungs.enabled:
        why = breathing.no_fields or "no breath was found"
        context.skip("lung volumes or ventilation", why)
    latents.measure_latents(context)
    measure_extras(context, options, half_fits)
    return context.found


@torch.no_grad()
def analyse_further(
    earlier: Measurements,
    movie: Movie,
    geometry: Geometry,
    folder: str | Path | None = None,
    **keys: Any,
) -> Measurements:
    """Only what the keys `follow`, `cycles` and `views` add to an analysis."""
    found = Measurements(frame_s=earlier.frame_s, traces=earlier.traces, frame=earlier.frame)
    context = AnalysisContext(
        MovieFrames(movie, geometry), found, None if folder is None else Path(folder)
    )
    measure_extras(context, check_settings(geometry, **keys))
    return found
