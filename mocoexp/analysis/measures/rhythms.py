"""The breath and the heartbeat of a run, from its traces."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mocoexp.analysis import signals, views
from mocoexp.analysis.gathering.context import TraceContext
from mocoexp.analysis.gathering.series import MovieFrames, Traces
from mocoexp.analysis.measures.evidence import Evidence, weigh_motion
from mocoexp.analysis.regions import Box, Diaphragm
from mocoexp.prepare.acquisition import Acquisition

MIN_FRAMES = 4
MIN_BEATS = 4
# Motion below this many voxels is rounding, not a rhythm.
MIN_MOTION = 0.01
# A beat is at least this large: in the fields, and as a fraction of bright tissue's signal.
MIN_BEAT_VOXELS = 0.04
MIN_BEAT_FRACTION = 0.025
# The heart's window, as a fraction of each side of the field of view.
HEART_WINDOW = 0.3
RATE_VARIATION = 0.3
# Motion that the scan does not bear out is warned of from this size, in voxels.
MIN_INVENTED_VOXELS = 0.5
# A fit finds only a part of the motion that stands less far above the noise than this.
CLEAR_SNR = 6.0


class Breathing(NamedTuple):
    """depth: (frames,) rising on a breath in; None if the scan shows no motion.

    no_fields: why the fields do not hold that breath, as a clause; None if they do.
    """

    depth: np.ndarray | None
    no_fields: str | None


def measure_breathing(
    context: TraceContext, belt: np.ndarray | None, data: Acquisition | None
) -> Breathing:
    """The best breathing signal that the scan bears out: of the fields, or else of the images."""
    series = context.series
    found = breathing_signals(series, context.traces, context.diaphragm)
    why = (
        "there are too few frames" if series.n_frames < MIN_FRAMES else "the result shows no motion"
    )
    no_fields = (
        "the result has no fields" if series.movie.motion is None else "the fields are still"
    )
    for source, depth in list(found.items()):
        evidence = weigh_motion(context, depth, source, data)
        if (objection := evidence.objection) is None:
            _warn_of_faint(context, evidence)
            _record_breathing(context, found, belt)
            return Breathing(depth, None if source == "fields" else no_fields)
        del found[source]
        why = objection
        if source == "fields":
            no_fields = "the scan does not bear out the fields"
            _warn_of_invented(context, float(np.percentile(depth, 95)), objection)
    context.skip("breathing signal or rate", why)
    return Breathing(None, why)


def _warn_of_faint(context: TraceContext, evidence: Evidence) -> None:
    if evidence.snr < CLEAR_SNR and evidence.scale > 1:
        context.warn(
            f"The motion is only {evidence.snr:.1f} times what the scan's noise could give, and "
            f"the scan suggests {evidence.scale:g} times as much as was found. The breathing "
            "depth and any tidal volume are likely too small."
        )


def _warn_of_invented(context: TraceContext, travel: float, objection: str) -> None:
    if travel >= MIN_INVENTED_VOXELS * context.series.spacing.min():
        context.warn(
            f"The fields move tissue by {travel:.2g} {context.series.unit}, but {objection}. Do "
            "not measure from them. If the body is still, use a method without fields."
        )


def _record_breathing(
    context: TraceContext, found: Mapping[str, np.ndarray], belt: np.ndarray | None
) -> None:
    series, frame_s = context.series, context.geometry.frame_s
    best = next(iter(found.values()))
    context.found.traces["breath"] = best
    curves = {f"from the {source}": values for source, values in found.items()}
    compared = {"": best}
    if "images" in found:
        windows = np.array(context.traces.windows)
        likeness = signals.window_correlation(windows, int(found["images"].argmin()))
        compared |= {"_images": found["images"], "_window": -likeness}
        context.plot("Windowed correlation at the diaphragm", {"with the emptiest lung": likeness})
        context.found.pictures["Diaphragm over time"] = views.resample(
            windows.mean(2).T, (128, 512)
        )
    if context.true_breathing is not None:
        curves["truth"] = context.true_breathing - np.percentile(context.true_breathing, 5)
        for suffix, values in compared.items():
            agreement = float(signals.correlation(values, context.true_breathing))
            context.record(**{f"breathing_correlation{suffix}": agreement})
    if belt is not None and np.isfinite(belt).all() and np.ptp(belt) > 0:
        trace = signals.per_frame(belt, series.n_frames)
        agreement = float(signals.correlation(best, trace))
        # Belts have no unit, and no agreed sign.
        scale = math.copysign(best.std() / (trace.std() or 1), agreement)
        curves["belt, rescaled"] = best.mean() + scale * (trace - trace.mean())
        context.record(belt_correlation=abs(agreement))
    context.plot(f"Breathing, {series.unit}", curves)
    context.record(**{f"breathing_depth_{series.unit}": np.percentile(best, 95)})
    if frame_s is None:
        context.skip("breathing rate", "the frame time is unknown; give dataset.tr_s")
    elif frame_s > 1.5 or frame_s * series.n_frames < 6:
        context.skip("breathing rate", "it needs 6 s of frames of at most 1.5 s")
    elif len(signals.breath_turns(best)[1]) < 2:
        context.skip("breathing rate", "the motion does not repeat, so it may be no breath")
    elif signals.power_above(best, frame_s, signals.BREATHING_BAND_HZ[1]) > 0.5:
        fastest = 60 * signals.BREATHING_BAND_HZ[1]
        context.skip("breathing rate", f"the motion repeats more than {fastest:.0f} times a minute")
    else:
        rate_hz = signals.peak_rate(best, frame_s, signals.BREATHING_BAND_HZ)
        context.record(breaths_per_minute=60 * rate_hz)
        _plot_spectra(context, "Breathing spectrum", found, frame_s)


def measure_heartbeat(
    context: TraceContext,
    breathing: Breathing,
    band_hz: tuple[float, float],
    pass_hz: float,
) -> None:
    frame_s = context.geometry.frame_s
    if box := context.boxes.get("heart"):
        middle = np.array([(side.start + side.stop) / 2 for side in box])
        _keep_heart(context, middle / context.geometry.matrix)
    if frame_s is None:
        return context.skip("heart rate", "the frame time is unknown; give dataset.tr_s")
    duration_s, longest_s = frame_s * context.series.n_frames, 0.5 / band_hz[1]
    if frame_s > longest_s * 1.001 or duration_s * band_hz[0] < MIN_BEATS:
        need = f"{MIN_BEATS / band_hz[0]:.0f} s of frames of at most {longest_s:.2g} s"
        return context.skip("heart rate", f"it needs {need}")
    found, centre = heart_signals(context.series, context.traces, breathing.depth, box, band_hz)
    if breathing.no_fields:
        found.pop("fields", None)
    if centre is not None:
        _keep_heart(context, centre)
    if not found:
        return context.skip("heart rate", "no rhythm stands out in analysis.heart_band_hz")
    rate_hz = next(iter(found.values())).rate_hz
    context.record(heart_rate_bpm=60 * rate_hz)
    if "images" in found:
        context.record(heart_rate_images_bpm=60 * found["images"].rate_hz)
    if context.truth is not None and context.truth.heart_hz is not None:
        context.record(heart_rate_error_bpm=60 * abs(rate_hz - context.truth.heart_hz))
    waveforms = {
        source: beat.waveform / (beat.waveform.std() or 1) for source, beat in found.items()
    }
    _plot_spectra(context, "Heart spectrum", waveforms, frame_s)
    # A band narrower than the scan's own resolution would hold next to nothing.
    half = max(pass_hz / 2, 1 / duration_s)
    beats = {
        f"from the {source}": signals.band_pass(
            waveforms[source], frame_s, (beat.rate_hz - half, beat.rate_hz + half)
        )
        for source, beat in found.items()
    }
    # A heart's rate wanders, and its phase needs a wider band than its plot.
    wide = (rate_hz * (1 - RATE_VARIATION), rate_hz * (1 + RATE_VARIATION))
    context.found.traces["beat"] = signals.band_pass(next(iter(waveforms.values())), frame_s, wide)
    return context.plot("Heartbeat, band-passed", beats)


def _keep_heart(context: TraceContext, centre: np.ndarray) -> None:
    """centre: in fields of view from the corner of the image."""
    matrix = np.array(context.geometry.matrix)
    context.found.traces["heart_mm"] = (
        centre * matrix - 0.5 - matrix // 2
    ) * context.series.spacing


def breathing_signals(
    series: MovieFrames, traces: Traces, diaphragm: Diaphragm | None
) -> dict[str, np.ndarray]:
    """Those of "fields" and "images" that move, in the series' unit, rising on a breath in."""
    found: dict[str, np.ndarray] = {}
    if series.n_frames < MIN_FRAMES:
        return found
    if traces.motion:
        motion = np.array(traces.motion)
        places = traces.probes * series.spacing[:, None]
        # A bulk move shifts the diaphragm too, but only a breath changes the body's shape.
        smoothing = signals.BEAT_SMOOTHING_S / (series.geometry.frame_s or math.inf)
        waveform = signals.principal_signal(signals.without_rigid(motion, places), smoothing)
        if waveform.std() < MIN_MOTION * series.spacing.min():
            waveform = signals.principal_signal(motion, smoothing)
        if waveform.std() >= MIN_MOTION * series.spacing.min():
            found["fields"] = _as_excursion(waveform, motion, diaphragm)
    if diaphragm is not None and (windows := np.array(traces.windows)).shape[1] >= 4:
        shift = signals.window_shift(windows)
        if shift.std() >= MIN_MOTION:
            found["images"] = shift * series.spacing[diaphragm.axis]
    return {source: values - np.percentile(values, 5) for source, values in found.items()}


def _as_excursion(
    waveform: np.ndarray, motion: np.ndarray, diaphragm: Diaphragm | None
) -> np.ndarray:
    """A time course, scaled to the travel of the tissue that follows it furthest."""
    loads = np.tensordot(waveform, motion, 1) / (waveform @ waveform)
    if diaphragm is None:
        # People rest longest after breathing out.
        return (
            waveform * np.percentile(np.abs(loads).max(0), 98) * np.copysign(1, (waveform**3).sum())
        )
    low, high = np.percentile(diaphragm.sign * loads[diaphragm.axis], (2, 98))
    return waveform * (high if high >= -low else low)


def heart_signals(
    series: MovieFrames,
    traces: Traces,
    breathing: np.ndarray | None,
    heart: Box | None,
    band_hz: tuple[float, float],
) -> tuple[dict[str, signals.Rhythm], np.ndarray | None]:
    """The beat of the "fields" and of the "images", where there is one; and the heart's centre.

    That is in fields of view from the corner of the image.
    """
    frame_s = series.geometry.frame_s
    assert frame_s is not None
    depth = np.zeros(series.n_frames) if breathing is None else breathing

    def beat_of(values: np.ndarray, min_amplitude: float) -> signals.Rhythm | None:
        flat = signals.without_breathing(values.reshape(len(values), -1), depth)
        return signals.find_rhythm(flat, frame_s, band_hz, min_amplitude)

    found = {}
    if traces.motion:
        places = traces.probes * series.spacing[:, None]
        motion = signals.without_rigid(np.array(traces.motion), places)
        if beat := beat_of(motion, MIN_BEAT_VOXELS * series.spacing.min()):
            found["fields"] = beat

    thumbnails = np.array(traces.thumbnails)
    sizes = np.array(thumbnails.shape[1:])
    min_amplitude = MIN_BEAT_FRACTION * views.white_level(thumbnails[0])
    if heart is not None:
        centre = np.array([(side.start + side.stop) / 2 for side in heart])
        centre *= sizes / series.geometry.matrix
    elif beat := beat_of(thumbnails, min_amplitude):
        power = ndimage.gaussian_filter(beat.amplitudes.reshape(sizes) ** 2, 1)
        centre = np.array(np.unravel_index(power.argmax(), power.shape)) + 0.5
    else:
        return found, None
    edges = [np.round(centre + sign * (sizes * HEART_WINDOW + 1) / 2).clip(0) for sign in (-1, 1)]
    window = thumbnails[(slice(None), *map(slice, *np.array(edges, int)))]
    if beat := beat_of(window, min_amplitude):
        # A reference in mid beat would be passed twice a beat, and double the rate.
        likeness = signals.window_correlation(window, int(np.abs(beat.waveform).argmax()))
        found["images"] = dataclasses.replace(
            beat, waveform=signals.without_breathing(likeness, depth)
        )
    return found, centre / sizes


def _plot_spectra(
    context: TraceContext, title: str, found: Mapping[str, np.ndarray], frame_s: float
) -> None:
    for source, values in found.items():
        frequencies, amplitudes = signals.spectrum(values, frame_s)
        context.found.abscissae[title] = ("frequency, Hz", frequencies[::4])
        context.found.curves.setdefault(title, {})[f"from the {source}"] = np.abs(amplitudes[::4])
