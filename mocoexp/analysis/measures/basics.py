"""The measures of a run's images and fields."""

from __future__ import annotations

import numpy as np

from mocoexp.analysis import deformation, views
from mocoexp.analysis.accuracy import wander_mm
from mocoexp.analysis.gathering import quality
from mocoexp.analysis.gathering.preview import PreviewRecorder
from mocoexp.analysis.gathering.study import Study
from mocoexp.analysis.regions import pool
from mocoexp.models.schedule import kept_frames

N_SSIM_FRAMES = 10


def measure_accuracy(study: Study) -> None:
    series, accuracy, traces = study.series, study.accuracy, study.traces
    study.record(flicker=traces.flicker.value())
    study.found.previews["run"] = traces.preview.finish(accuracy.gain if accuracy else 1.0)
    if accuracy is None:
        return
    ssim = accuracy.ssim((t, series.magnitude(t)) for t in series.spread(N_SSIM_FRAMES))
    by_frame = accuracy.frame_psnr_db()
    study.record(psnr_db=accuracy.psnr_db(), worst_frame_psnr_db=by_frame.min(), ssim=ssim)
    study.record(nrmse=accuracy.nrmse())
    if (schedule := series.movie.schedule) is not None and not (schedule >= 0).all():
        is_kept = kept_frames(schedule).cpu().numpy()
        study.record(kept_frames_share=is_kept.mean())
        if is_kept.any():
            study.record(kept_psnr_db=-10 * np.log10(np.mean(10 ** (-by_frame[is_kept] / 10))))
    study.plot("PSNR, dB", {"each frame": by_frame})
    recorder = PreviewRecorder(study.geometry)
    for frame in recorder.frames:
        recorder.add(frame, accuracy.truth[frame])
    study.found.previews["truth"] = recorder.finish()
    if study.tracks is not None and study.geometry.voxel_mm is None:
        study.skip("motion error", "the voxel size is unknown; give dataset.voxel_mm")
    elif study.tracks is not None and study.geometry.voxel_mm is not None:
        study.record(motion_mm=wander_mm(study.tracks, study.geometry.voxel_mm))
        if traces.mapped_tracks:
            mapped = np.array(traces.mapped_tracks)
            study.record(motion_error_mm=wander_mm(mapped, study.geometry.voxel_mm))


def measure_perfusion(study: Study) -> None:
    if study.perfusion is None or study.accuracy is None:
        return
    study.record(**study.perfusion.metrics(study.accuracy.gain))
    for name, (seen, true) in study.perfusion.curves(study.accuracy.gain).items():
        study.plot(f"Enhancement, {name.replace('_', ' ')}", {"run": seen, "truth": true})


def measure_still_image(study: Study, frame: int) -> None:
    image = study.series.magnitude(frame)
    study.found.pictures[f"Frame {frame}"] = views.montage(image, study.geometry)
    if image.ndim == 3:
        study.found.pictures["Maximum-intensity projection"] = views.projections(
            image, study.geometry
        )
    noise = quality.noise_level(image, study.body, study.boxes.get("background"))
    if not study.traces.means:
        study.skip("apparent SNR or uptake", "analysis.regions names no tissue")
    elif noise == 0:
        study.skip("apparent SNR", "no noise is seen outside the body")
    else:
        study.record(**quality.apparent_snr(image, study.boxes, noise))
    if (
        study.diaphragm is None
        or len(lines := study.diaphragm.window(image)) < 4
        or not lines.any()
    ):
        return study.skip(
            "edge sharpness", "no diaphragm was found; give analysis.regions.diaphragm"
        )
    step, unit = study.series.spacing[study.diaphragm.axis], study.series.unit.removesuffix("s")
    derivative, sharpness = quality.maximum_derivative(lines), quality.logistic_sharpness(lines)
    study.record(**{f"maximum_derivative_per_{unit}": derivative / step})
    study.record(**{f"edge_sharpness_per_{unit}": sharpness / step})
    study.found.pictures["Where the diaphragm was measured"] = _outlined(study, image)
    return None


def measure_uptake(study: Study, frame: int) -> None:
    means = {name: np.array(values) for name, values in study.traces.means.items()}
    if means and study.traces.motion:
        means = study.series.uptake({name: study.boxes[name] for name in means}, frame)
    if means:
        study.plot("Uptake", means)


def measure_fields(study: Study) -> None:
    series, traces, motion = study.series, study.traces, study.series.movie.motion
    if motion is None:
        return
    if own := {name: x.detach().cpu().numpy() for name, x in motion.signals().items()}:
        study.plot("Signals of the motion model", own)
    least = np.array(traces.least_jacobians)
    study.record(min_jacobian=least.min(), folded_share=float(np.mean(traces.folded_shares)))
    study.plot("Smallest Jacobian determinant", {"each frame": least})
    inside = pool(study.body, series.field_grid) > 0
    hardest = {int(least.argmin()), int(np.square(traces.motion).sum((1, 2)).argmax())}
    errors = [
        deformation.inverse_errors(series.field(t), study.geometry.matrix, inside) for t in hardest
    ]
    if errors := [error for error in errors if error.size]:
        study.record(inverse_error_voxels=max(error.mean() for error in errors))
        study.record(inverse_error_max_voxels=max(error.max() for error in errors))


def _outlined(study: Study, image: np.ndarray) -> np.ndarray:
    """The slices through the diaphragm's box, dimmed outside it."""
    assert study.diaphragm is not None
    box, marked = study.diaphragm.box, 0.45 * image
    marked[box] = image[box]
    middle = [
        ((side.start + side.stop) // 2 - n // 2) / n
        for side, n in zip(box, image.shape, strict=True)
    ]
    cuts = [plane.cut(marked, middle[plane.across or 0]) for plane in views.planes(study.geometry)]
    return views.join_planes(cuts, study.geometry)
