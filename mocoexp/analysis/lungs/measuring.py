"""What a run tells of the lungs: their volume, their breaths and their ventilation."""

from __future__ import annotations

import math

import numpy as np
import torch

from mocoexp.analysis import signals
from mocoexp.analysis.drawing import outlined
from mocoexp.analysis.gathering.context import TraceContext
from mocoexp.analysis.lungs import volumes
from mocoexp.analysis.lungs.chest import Chest, find_chest
from mocoexp.analysis.lungs.maps import measure_maps
from mocoexp.analysis.masks import touches_edge, volume_unit, write_volume
from mocoexp.analysis.options import Lungs
from mocoexp.prepare.acquisition import Acquisition

# Lungs whose volume changes by less than this fraction are not breathing.
MIN_FILLING = 0.01


def measure_lungs(
    context: TraceContext, options: Lungs, frame: int, fullest: int, data: Acquisition | None
) -> None:
    """frame, fullest: those breathed out and in. data: the readouts, where they are at hand."""
    if not options.enabled:
        return None
    if fullest == frame:
        return context.skip("lung volumes or ventilation", "no breath was found")
    if (chest := find_chest(context, options, frame)) is None:
        cure = "no lungs were found; if there are any, give analysis.lungs.mask"
        return context.skip("lung volumes or ventilation", cure)
    reference = context.series.field(frame)
    mask = volumes.to_template(torch.from_numpy(chest.fraction).to(reference.device), reference)
    over_time = volumes.volumes_over_time(context.series, mask)
    by_frame = signals.per_frame(over_time, context.series.n_frames)
    if not by_frame[fullest] > (1 + MIN_FILLING) * by_frame[frame] > 0:
        return context.skip("lung volumes or ventilation", "the fields do not fill the lungs")
    if chest.is_whole:
        _show_mask(chest, options)
        _measure_volumes(chest, over_time, by_frame[frame])
    if data is not None and data.states is None:
        data = data.on_matrix(chest.image.shape)
        measure_maps(chest, options, by_frame, fullest, data)
        return data.release()
    return measure_maps(chest, options, by_frame, fullest, None)


def _show_mask(chest: Chest, options: Lungs) -> None:
    context, title = chest.context, "Lung mask"
    context.found.pictures[title] = outlined(
        chest.slices(chest.image), chest.slices(chest.fraction)
    )
    context.found.captions[title] = f"In frame {chest.frame}. " + (
        "It was found automatically: if it is wrong, give analysis.lungs.mask."
        if options.mask is None
        else "It is that of analysis.lungs.mask."
    )
    if options.mask is None:
        context.note("The lungs' figures rest on an automatic mask: check the picture of it.")
    if touches_edge(chest.fraction):
        context.note("The lungs reach the edge of the image, so their volumes are too small.")
    if context.folder is not None:
        write_volume(context.folder / "lung_mask.nii.gz", context.geometry, chest.fraction)


def _measure_volumes(chest: Chest, over_time: np.ndarray, breathed_out: float) -> None:
    context, geometry, truth = chest.context, chest.context.geometry, chest.context.truth
    noun, unit, per_voxel = volume_unit(geometry)
    scale = per_voxel * math.prod(geometry.matrix) / chest.fraction.size
    over_time, curves = over_time * scale, {"from the fields": over_time * scale}
    context.record(**{f"lung_{noun}_{unit}": breathed_out * scale})
    if (tidal := volumes.tidal_volume(over_time)) is None:
        context.skip(f"tidal {noun}", "the scan holds no whole breath in")
    else:
        context.record(**{f"tidal_{noun}_{unit}": tidal})
    if truth and truth.lung_voxels is not None and len(truth.lung_voxels) == geometry.n_frames:
        true, times = truth.lung_voxels * per_voxel, context.series.instants().tolist()
        curves["truth"] = np.interp(times, np.arange(len(true)) + 0.5, true)
        if tidal and (true_tidal := volumes.tidal_volume(true)):
            context.record(tidal_volume_error=abs(tidal / true_tidal - 1))
    context.plot(f"Lung {noun}, {unit}", curves)
    if geometry.frame_s is None:
        return context.skip("flow-volume loops", "the frame time is unknown; give dataset.tr_s")
    flow = volumes.flow_out(over_time, geometry.frame_s / context.series.n_instants)
    context.plot(f"Flow out of the lungs, {unit}/s", {"from the fields": flow})
    if loops := volumes.flow_volume_loops(over_time, flow):
        labels = (f"lung {noun}, {unit}", f"flow out, {unit}/s")
        context.found.loops["Flow-volume loops"] = (labels, loops)
    return None
