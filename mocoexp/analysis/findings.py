"""The analysis that follows every run, of every method."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch

from mocoexp.analysis import latents, measures, rhythms
from mocoexp.analysis.regions import (
    parse_regions,
)
from mocoexp.analysis.series import MovieFrames
from mocoexp.analysis.store import Findings
from mocoexp.analysis.study import Study
from mocoexp.data.geometry import Geometry
from mocoexp.data.scan import Truth
from mocoexp.errors import InputError
from mocoexp.models.movie import Movie


def check_settings(
    geometry: Geometry,
    regions: Mapping[str, Any] | None = None,
    frame: int | None = None,
    heart_band_hz: Sequence[float] = (0.7, 2.5),
    heart_pass_hz: float = 0.05,
) -> None:
    """Refuse bad keys of conf/analysis. Call it before a fit, so that a slip costs no time."""
    parse_regions(regions, len(geometry.matrix))
    if frame is not None and not (isinstance(frame, Integral) and 0 <= frame < geometry.n_frames):
        raise InputError(
            f"analysis.frame is {frame!r}. Give 0 to {geometry.n_frames - 1}, or null."
        )
    band = list(heart_band_hz) if isinstance(heart_band_hz, Sequence) else []
    if len(band) != 2 or not all(isinstance(hz, Real) for hz in band) or not 0 < band[0] < band[1]:
        raise InputError(
            f"analysis.heart_band_hz is {heart_band_hz}. Give a band such as [0.7,2.5]."
        )
    if not (isinstance(heart_pass_hz, Real) and heart_pass_hz > 0):
        raise InputError(f"analysis.heart_pass_hz is {heart_pass_hz!r}. Give a width above 0.")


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
) -> Findings:
    """Measure a finished movie; docs/analysis.md defines each figure.

    belt: (readouts,) breathing trace. The other keys are those of conf/analysis.
    What the scan cannot give is left out, with a line in the log and in the notes.
    """
    check_settings(geometry, regions, frame, heart_band_hz, heart_pass_hz)
    study = Study(MovieFrames(movie, geometry), truth, parse_regions(regions, len(geometry.matrix)))
    measures.measure_accuracy(study)
    breathing = rhythms.measure_breathing(study, belt)
    rhythms.measure_heartbeat(study, breathing, (heart_band_hz[0], heart_band_hz[1]), heart_pass_hz)
    # Where the true breath is known it picks the frames, so that every method shows the same.
    depth = breathing if study.true_breathing is None else study.true_breathing
    if frame is None:
        frame = 0 if depth is None else int(np.argmax(depth <= np.percentile(depth, 20)))
    measures.measure_still_image(study, frame)
    measures.measure_uptake(study, frame)
    measures.measure_fields(study, frame, None if depth is None else int(depth.argmax()))
    latents.measure_latents(study)
    return study.found
