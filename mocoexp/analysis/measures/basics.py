"""The measures of a run's images and fields."""

from __future__ import annotations

import numpy as np

from mocoexp.analysis import deformation, views
from mocoexp.analysis.accuracy import tracking_error_mm
from mocoexp.analysis.gathering import quality
from mocoexp.analysis.gathering.context import TraceContext
from mocoexp.analysis.gathering.preview import PreviewRecorder
from mocoexp.analysis.regions import pool
from mocoexp.models.schedule import kept_frames

N_SSIM_FRAMES = 10


def measure_accuracy(context: TraceContext) -> None:
    series, accuracy, traces = context.series, context.accuracy, context.traces
    context.record(flicker=traces.flicker.value())
    context.found.previews["run"] = traces.preview.finish(accuracy.gain if accuracy else 1.0)
    if accuracy is None:
        return
    ssim = accuracy.ssim((t, series.magnitude(t)) for t in series.spread(N_SSIM_FRAMES))
    by_frame = accuracy.frame_psnr_db()
    context.record(psnr_db=accuracy.psnr_db(), worst_frame_psnr_db=by_frame.min(), ssim=ssim)
    context.record(nrmse=accuracy.nrmse())
    if (schedule := series.movie.schedule) is not None and not (schedule >= 0).all():
        is_kept = kept_frames(schedule).cpu().numpy()
        context.record(kept_frames_share=is_kept.mean())
        if is_kept.any():
            context.record(kept_psnr_db=-10 * np.log10(np.mean(10 ** (-by_frame[is_kept] / 10))))
    context.plot("PSNR, dB", {"each frame": by_frame})
    recorder = PreviewRecorder(context.geometry)
    for frame in recorder.frames:
        recorder.add(frame, accuracy.truth[frame])
    context.found.previews["truth"] = recorder.finish()
    if context.tracks is not None and context.geometry.voxel_mm is None:
        context.skip("motion error", "the voxel size is unknown; give dataset.voxel_mm")
    elif context.tracks is not None and context.geometry.voxel_mm is not None:
        context.record(motion_mm=tracking_error_mm(context.tracks, context.geometry.voxel_mm))
        if traces.mapped_tracks:
            mapped = np.array(traces.mapped_tracks)
            context.record(motion_error_mm=tracking_error_mm(mapped, context.geometry.voxel_mm))


def measure_perfusion(context: TraceContext) -> None:
    if context.perfusion is None or context.accuracy is None:
        return
    context.record(**context.perfusion.metrics(context.accuracy.gain))
    for name, (seen, true) in context.perfusion.curves(context.accuracy.gain).items():
        context.plot(f"Enhancement, {name.replace('_', ' ')}", {"run": seen, "truth": true})


def measure_still_image(context: TraceContext, frame: int) -> None:
    image = context.series.magnitude(frame)
    context.found.pictures[f"Frame {frame}"] = views.montage(image, context.geometry)
    if image.ndim == 3:
        context.found.pictures["Maximum-intensity projection"] = views.projections(
            image, context.geometry
        )
    noise = quality.noise_level(image, context.body, context.boxes.get("background"))
    if not context.traces.means:
        context.skip("apparent SNR or uptake", "analysis.regions names no tissue")
    elif noise == 0:
        context.skip("apparent SNR", "no noise is seen outside the body")
    else:
        context.record(**quality.apparent_snr(image, context.boxes, noise))
    if (
        context.diaphragm is None
        or len(lines := context.diaphragm.window(image)) < 4
        or not lines.any()
    ):
        return context.skip(
            "edge sharpness", "no diaphragm was found; give analysis.regions.diaphragm"
        )
    step, unit = (
        context.series.spacing[context.diaphragm.axis],
        context.series.unit.removesuffix("s"),
    )
    derivative, sharpness = quality.maximum_derivative(lines), quality.logistic_sharpness(lines)
    context.record(**{f"maximum_derivative_per_{unit}": derivative / step})
    context.record(**{f"edge_sharpness_per_{unit}": sharpness / step})
    context.found.pictures["Where the diaphragm was measured"] = _outlined(context, image)
    return None


def measure_uptake(context: TraceContext, frame: int) -> None:
    means = {name: np.array(values) for name, values in context.traces.means.items()}
    if means and context.traces.motion:
        means = context.series.uptake({name: context.boxes[name] for name in means}, frame)
    if means:
        context.plot("Uptake", means)


def measure_fields(context: TraceContext) -> None:
    series, traces, motion = context.series, context.traces, context.series.movie.motion
    if motion is None:
        return
    if own := {name: x.detach().cpu().numpy() for name, x in motion.signals().items()}:
        context.plot("Signals of the motion model", own)
    minimum = np.array(traces.min_jacobians)
    context.record(min_jacobian=minimum.min(), folded_share=float(np.mean(traces.folded_fractions)))
    context.plot("Smallest Jacobian determinant", {"each frame": minimum})
    inside = pool(context.body, series.field_grid) > 0
    hardest = {int(minimum.argmin()), int(np.square(traces.motion).sum((1, 2)).argmax())}
    errors = [
        deformation.inverse_errors(series.field(t), context.geometry.matrix, inside)
        for t in hardest
    ]
    if errors := [error for error in errors if error.size]:
        context.record(inverse_error_voxels=max(error.mean() for error in errors))
        context.record(inverse_error_max_voxels=max(error.max() for error in errors))


def _outlined(context: TraceContext, image: np.ndarray) -> np.ndarray:
    """The slices through the diaphragm's box, dimmed outside it."""
    assert context.diaphragm is not None
    box, marked = context.diaphragm.box, 0.45 * image
    marked[box] = image[box]
    middle = [
        ((side.start + side.stop) // 2 - n // 2) / n
        for side, n in zip(box, image.shape, strict=True)
    ]
    cuts = [
        plane.cut(marked, middle[plane.across or 0]) for plane in views.planes(context.geometry)
    ]
    return views.join_planes(cuts, context.geometry)
