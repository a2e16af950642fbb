"""What a run tells of the lungs: their volume, their breaths and their ventilation."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage

from mocoexp.analysis import signals, views
from mocoexp.analysis.drawing import outlined
from mocoexp.analysis.gathering.context import TraceContext
from mocoexp.analysis.lungs import ventilation, volumes
from mocoexp.analysis.lungs.segmenting import find_air, find_lungs
from mocoexp.analysis.lungs.ventilation import Inflation
from mocoexp.analysis.masks import read_mask, touches_edge, volume_unit, write_volume
from mocoexp.analysis.options import Lungs
from mocoexp.operators.grids import resize_linear, scaled_matrix
from mocoexp.prepare.acquisition import Acquisition

# Lungs are measured on a grid of at most this many voxels a side.
LONGEST_SIDE = {2: 192, 3: 96}
# Lungs whose volume changes by less than this fraction are not breathing.
MIN_FILLING = 0.01
N_SLICES = 4
# So far into the lungs, the bright tissue around them still rings and blurs.
EDGE_VOXELS = 2
TITLES = {"jacobian": "Jacobian ventilation", "specific": "Specific ventilation"}
# The Jacobian map is doubted where the two maps differ by this fraction of the mean, and by this
# many times the noise.
DISAGREEMENT, SIGNIFICANCE = 0.5, 2.5
# Even in healthy lungs the two disagree in a few percent, at the edges.
MIN_DOUBTED_PERCENT = 5


@dataclass
class _Chest:
    """The reference frame on the lungs' grid.

    fraction: of each voxel that is lung. core: the voxels that make the maps, clear of the edge.
    is_whole: the mask is all of the lungs, and not just the user's box.
    """

    context: TraceContext
    frame: int
    image: np.ndarray
    fraction: np.ndarray
    core: np.ndarray
    is_whole: bool

    @property
    def spacing(self) -> np.ndarray:
        return self.context.series.spacing * self.context.geometry.matrix / self.image.shape

    def mapped(self, reach: int) -> np.ndarray:
        """The fraction of lung in voxels up to `reach` from the core."""
        return self.fraction * ndimage.maximum_filter(self.core, 2 * reach + 1)

    def slices(self, volume: np.ndarray) -> np.ndarray:
        """Cuts through the lungs in the first of the planes, coronal if known, side by side."""
        plane, places = views.planes(self.context.geometry)[0], [0.0]
        if plane.across is not None:
            n = self.fraction.shape[plane.across]
            indices = np.nonzero(self.fraction > self.fraction.max() / 2)[plane.across]
            places = (np.quantile(indices, (np.arange(N_SLICES) + 0.5) / N_SLICES) - n // 2) / n
        return np.hstack([views.resample(plane.cut(volume, at), plane.shape(192)) for at in places])


def measure_lungs(
    context: TraceContext, options: Lungs, frame: int, fullest: int | None, data: Acquisition | None
) -> None:
    """frame, fullest: those breathed out and in. data: the readouts, where they are at hand."""
    if not options.enabled:
        return None
    if context.series.movie.motion is None:
        return context.skip("lung volumes or ventilation", "this method has no fields")
    if fullest is None or fullest == frame:
        return context.skip("lung volumes or ventilation", "no breath was found")
    if (chest := _find_chest(context, options, frame)) is None:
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
        _measure_ventilation(chest, options, by_frame, fullest, data)
        return data.release()
    return _measure_ventilation(chest, options, by_frame, fullest, None)


def _find_chest(context: TraceContext, options: Lungs, frame: int) -> _Chest | None:
    matrix, series = context.geometry.matrix, context.series
    grid = scaled_matrix(matrix, min(1, LONGEST_SIDE[len(matrix)] / max(matrix)))
    image = series.movie.frame(frame, grid, context.geometry.reach).abs().cpu().numpy()
    if options.mask is None:
        fraction = find_lungs(image)
    else:
        fraction = _regridded(
            read_mask(options.mask, context.geometry, "analysis.lungs.mask"), grid
        )
    is_whole = fraction is not None
    if fraction is None:
        fraction = _box_fraction(context, grid)
    if fraction is None or not (inside := fraction > 0.5).any():
        return None
    # Air has no signal to lose, and would pass for a defect.
    has_signal = ~find_air(image, float(np.median(image[inside])))
    if has_signal[inside].mean() < 0.7:
        has_signal[:] = True  # The lung itself is as dark as air in this scan.
    cores = (
        has_signal & ndimage.binary_erosion(inside, iterations=n) for n in range(EDGE_VOXELS, 0, -1)
    )
    core = next((core for core in cores if core.sum() > 0.1 * inside.sum()), inside)
    return _Chest(context, frame, image, fraction, core, is_whole)


def _regridded(values: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    return resize_linear(torch.from_numpy(values), grid).numpy()


def _box_fraction(context: TraceContext, grid: tuple[int, ...]) -> np.ndarray | None:
    """The region `lung` as a mask, if there is one."""
    if (box := context.boxes.get("lung")) is None:
        return None
    fraction = np.zeros(context.geometry.matrix, np.float32)
    fraction[box] = 1
    return _regridded(fraction, grid)


def _show_mask(chest: _Chest, options: Lungs) -> None:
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


def _measure_volumes(chest: _Chest, over_time: np.ndarray, breathed_out: float) -> None:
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


def _measure_ventilation(
    chest: _Chest, options: Lungs, by_frame: np.ndarray, fullest: int, data: Acquisition | None
) -> None:
    context, core, n_axes = chest.context, chest.core, chest.core.ndim
    pairs = _pairs(chest, by_frame, options.frames, data)
    gain = by_frame[fullest] - by_frame[chest.frame]
    voxel = float(chest.spacing.prod() ** (1 / n_axes))
    ladder = [voxel * width for width in ventilation.SMOOTHINGS]
    if options.smoothing_mm is not None:
        ladder = [options.smoothing_mm]
    noise, width = math.nan, ladder[0]
    for width in ladder if len(pairs) == 2 else ():
        noise = ventilation.noise_fraction(pairs, core, width / chest.spacing)
        if noise <= ventilation.MAX_NOISE:
            break

    def mapped(kind: str, smoothing: float) -> np.ndarray:
        return gain * ventilation.growth(pairs, kind, core, smoothing / chest.spacing)

    maps = {"jacobian": mapped("jacobian", ladder[0]), "specific": mapped("specific", width)}
    # The fields' own stiffness is unknown, but shows in how smooth their map is.
    stiffness = ventilation.finest_width(maps["jacobian"], core, chest.spacing)
    longest = float((chest.spacing * core.shape).max())
    sizes = {
        kind: min(ventilation.BALL_WIDTHS[n_axes] * max(smoothing, ladder[0], voxel), longest)
        for kind, smoothing in (("jacobian", stiffness), ("specific", width))
    }
    is_clear = maps["specific"][core].mean() > 0.1 * maps["jacobian"][core].mean()
    is_clear &= options.smoothing_mm is not None or not noise > ventilation.MAX_NOISE
    doubted = math.nan
    if is_clear and noise < math.inf:
        seen, dimmed = (m[core] for m in (mapped("jacobian", width), maps["specific"]))
        apart = np.abs(seen / seen.mean() - dimmed / dimmed.mean())
        doubted = 100 * np.mean(apart > max(DISAGREEMENT, SIGNIFICANCE * noise))
    context.record(specific_ventilation_noise=noise, ventilation_disagreement_percent=doubted)
    captions = _captions(context, sizes, noise, doubted, bool(is_clear), data is not None)
    for kind, values in maps.items():
        is_usable = kind == "jacobian" or is_clear
        _record_map(chest, kind, values, sizes[kind] if is_usable else None, options, fullest)
        _show_map(chest, kind, values, 2 * float(maps["jacobian"][core].mean()), captions[kind])


def _pairs(
    chest: _Chest, by_frame: np.ndarray, max_frames: int, data: Acquisition | None
) -> list[tuple[Inflation, Inflation]]:
    """The emptiest and the fullest frames, early and late in the scan if there are enough."""
    series, order = chest.context.series, np.argsort(by_frame, kind="stable")
    count = max(1, min(len(order) // 4, max_frames // 2))
    reference, grid = series.field(chest.frame), chest.image.shape
    sides = [
        [
            ventilation.inflation(series, part.tolist(), by_frame, reference, grid, data)
            for part in np.array_split(np.sort(frames), min(count, 2))
        ]
        for frames in (order[:count], order[-count:])
    ]
    pairs = list(zip(*sides, strict=True))
    return [(empty, full) for empty, full in pairs if full.lung_volume > empty.lung_volume]


def _captions(
    context: TraceContext,
    sizes: dict[str, float],
    noise: float,
    doubted: float,
    is_clear: bool,
    has_readouts: bool,
) -> dict[str, str]:
    """How far each map can be trusted."""
    unit = context.series.unit
    jacobian = (
        f"The Jacobian map holds no detail finer than about {sizes['jacobian']:.0f} {unit}. Fields "
        "are smooth where the lung is dark, so a defect can be missing from it at any size."
    )
    if doubted >= MIN_DOUBTED_PERCENT:
        jacobian += f" The specific ventilation contradicts it in {doubted:.0f}% of the lungs."
    if not is_clear:
        specific = "The specific ventilation cannot be trusted: " + (
            "the lung's dimming is lost in noise."
            if has_readouts
            else "these images show no clear dimming of the lung, and no readouts were at hand."
        )
    else:
        specific = (
            f"The specific ventilation can show a defect about {sizes['specific']:.0f} {unit} "
            "across or larger. "
            + (
                "Its noise is unknown"
                if math.isnan(noise)
                else f"Its noise is {noise:.0%} of its mean"
            )
            + ("." if has_readouts else ", and it shows only what the method's images kept.")
        )
    return {"jacobian": jacobian, "specific": specific}


def _record_map(
    chest: _Chest, kind: str, values: np.ndarray, size: float | None, options: Lungs, fullest: int
) -> None:
    """size: of the smallest defect that the map shows; None if it shows nothing."""
    context, truth, grid = chest.context, chest.context.truth, values.shape
    name, offset = ("jacobian", 1) if kind == "jacobian" else ("specific_ventilation", 0)
    box = _box_fraction(context, grid)
    weights = (
        chest.fraction if box is None or not (box * chest.fraction).any() else box * chest.fraction
    )
    context.record(**{f"lung_{name}": offset + np.average(values, weights=weights)})
    if size is not None and chest.is_whole:
        is_low = values < options.defect_share * np.median(values[chest.core])
        context.record(**{f"defect_percent_{kind}": 100 * np.average(is_low, weights=chest.core)})
        context.record(**{f"{kind}_resolution_{context.series.unit}": size})
    if truth is None or truth.lung_expansion is None or context.accuracy is None:
        return
    assert truth.lung_tracks is not None and truth.in_defect is not None
    matrix, sizes = (np.array(shape)[:, None] for shape in (context.geometry.matrix, grid))
    places = (truth.lung_tracks[chest.frame] - matrix // 2) * sizes / matrix + sizes // 2
    seen = ndimage.map_coordinates(values, places, order=1, mode="nearest")
    true = truth.lung_expansion[fullest] / truth.lung_expansion[chest.frame] - 1
    context.record(**{f"ventilation_r_{kind}": float(signals.correlation(seen, true))})
    if (defect := truth.in_defect).any() and not defect.all() and seen[~defect].mean() > 0:
        context.record(**{f"defect_share_{kind}": seen[defect].mean() / seen[~defect].mean()})


def _show_map(chest: _Chest, kind: str, values: np.ndarray, span: float, caption: str) -> None:
    context, found, title = chest.context, chest.context.found, TITLES[kind]
    offset, unit = (1, "volume in / volume out") if kind == "jacobian" else (0, "(out - in) / in")
    shown = chest.mapped(EDGE_VOXELS)
    near = ndimage.binary_dilation(shown > 0)
    found.pictures[title] = offset + chest.slices(values * near)
    found.scales[title] = (offset, max(0.04, math.ceil(span * 25) / 25))
    found.units[title], found.captions[title] = unit, caption
    opacity = (3 * chest.slices(shown) - 1).clip(0, 1)
    found.backdrops[title] = np.stack([chest.slices(chest.image), opacity])
    context.note(caption)
    if context.folder is not None:
        from_file = (offset + values) * (shown > 0.5)
        write_volume(context.folder / f"{kind}_ventilation.nii.gz", context.geometry, from_file)
