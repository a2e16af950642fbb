"""The two maps of ventilation as a run gives them, and how far each can be trusted."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mocoexp.analysis import signals
from mocoexp.analysis.lungs import ventilation
from mocoexp.analysis.lungs.chest import EDGE_VOXELS, Chest, box_fraction
from mocoexp.analysis.lungs.ventilation import Inflation
from mocoexp.analysis.masks import write_volume
from mocoexp.analysis.options import Lungs
from mocoexp.prepare.acquisition import Acquisition

TITLES = {"jacobian": "Jacobian ventilation", "specific": "Specific ventilation"}
# The two maps disagree where they differ by this fraction of the mean, and by this many times the
# noise.
DISAGREEMENT, SIGNIFICANCE = 0.5, 2.5
# A lung that conserves its signal dims as much as it grows. Outside these multiples of that, the
# signal is not conserved, or a contrast agent changes it.
DIMMING_RANGE = (0.3, 2.5)


@dataclass(frozen=True)
class Maps:
    """values: kind to (*grid), each part's gain in volume in the deepest breath, over its own.

    resolutions: kind to the diameter of the smallest defect that it can show, in the series' unit.
    noise: of the specific ventilation, over its mean; NaN if unknown.
    dims: the lung dims as it fills, so that the specific ventilation can check the Jacobian.
    disagreement: the fraction of the core in which the two differ.
    missed: the diameter of the largest defect that only the specific ventilation shows.
    """

    values: dict[str, np.ndarray]
    resolutions: dict[str, float]
    noise: float
    dims: bool
    disagreement: float
    missed: float


def measure_maps(
    chest: Chest, options: Lungs, by_frame: np.ndarray, fullest: int, data: Acquisition | None
) -> None:
    """by_frame: (frames,) the lungs' volume. data: on the chest's grid, where it is at hand."""
    context = chest.context
    if not (pairs := _pairs(chest, by_frame, options.frames, data)):
        return context.skip("ventilation maps", "the fields do not fill the lungs")
    maps = make_maps(chest, options, pairs, by_frame[fullest] - by_frame[chest.frame])
    for kind, values in maps.values.items():
        _record_mean(chest, kind, values)
        _compare_with_truth(chest, kind, values, fullest)
    is_asked = options.mask is not None or options.smoothing_mm is not None
    if (why := _why_no_maps(chest, maps, data is not None)) and not is_asked:
        cure = "give analysis.lungs.smoothing_mm to have them all the same"
        return context.skip("ventilation maps", f"they could not show a defect, as {why}; {cure}")
    context.record(specific_ventilation_noise=maps.noise)
    context.record(ventilation_disagreement_percent=100 * maps.disagreement)
    faults = []
    for kind, values in maps.values.items():
        resolution, unit = maps.resolutions[kind], context.series.unit
        context.record(**{f"{kind}_resolution_{unit}": resolution})
        if fault := why or _fault_of(kind, chest, maps):
            faults.append(caption := f"The {_name(kind)} could miss a defect, as {fault}.")
        else:
            caption = _caption(kind, maps, unit, data is not None)
            _record_defect(chest, kind, values, options.defect_share)
            context.note(caption)
        _show_map(chest, kind, maps, caption)
    if why:
        context.warn(f"The ventilation maps could miss a defect, as {why}.")
    elif faults:
        context.warn(" ".join(faults))
    return None


def make_maps(
    chest: Chest, options: Lungs, pairs: list[tuple[Inflation, Inflation]], gain: float
) -> Maps:
    """gain: in the lungs' volume, that the maps are scaled to."""
    core, spacing = chest.core, chest.spacing

    def mapped(kind: str, width: float, used: list[tuple[Inflation, Inflation]]) -> np.ndarray:
        return gain * ventilation.growth(used, kind, core, width / spacing)

    ladder = [chest.voxel * width for width in ventilation.SMOOTHINGS]
    if options.smoothing_mm is not None:
        ladder = [options.smoothing_mm]
    noise, width = math.nan, ladder[0]
    for width in ladder if len(pairs) == 2 else ():
        noise = ventilation.noise_fraction(pairs, core, width / spacing)
        if noise <= ventilation.MAX_NOISE:
            break
    jacobian, specific = mapped("jacobian", ladder[0], pairs), mapped("specific", width, pairs)
    # The fields' own stiffness is unknown, but shows in how smooth their map is.
    stiffness = ventilation.finest_width(jacobian, core, spacing)
    longest = float((spacing * core.shape).max())
    resolutions = {
        kind: min(ventilation.BALL_WIDTHS[core.ndim] * max(own, ladder[0], chest.voxel), longest)
        for kind, own in (("jacobian", stiffness), ("specific", width))
    }
    low, high = np.multiply(DIMMING_RANGE, jacobian[core].mean())
    dims = all(low < mapped("specific", width, [pair])[core].mean() < high for pair in pairs)
    disagreement = missed = math.nan
    if dims:
        seen, dimmed = (m / m[core].mean() for m in (mapped("jacobian", width, pairs), specific))
        limit = max(DISAGREEMENT, SIGNIFICANCE * noise)
        disagreement = float(np.mean(np.abs(seen - dimmed)[core] > limit))
        is_missed = core & (dimmed < options.defect_share) & (seen - dimmed > limit)
        missed = _largest_diameter(is_missed) * chest.voxel
    values = {"jacobian": jacobian, "specific": specific}
    return Maps(values, resolutions, noise, dims, disagreement, missed)


def _pairs(
    chest: Chest, by_frame: np.ndarray, max_frames: int, data: Acquisition | None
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


def _largest_diameter(mask: np.ndarray) -> float:
    """In voxels, of a ball as large as the mask's largest connected part."""
    count = np.bincount(ndimage.label(mask)[0][mask]).max(initial=0)
    return float(2 * (count / (math.pi * (1 if mask.ndim == 2 else 4 / 3))) ** (1 / mask.ndim))


def _why_no_maps(chest: Chest, maps: Maps, has_readouts: bool) -> str | None:
    """Why neither map could show a defect, as a clause."""
    if not maps.dims:
        # Fields are smooth where the lung is dark, so a Jacobian map alone may look healthy anyway.
        seen_in = "the readouts" if has_readouts else "the images"
        return f"{seen_in} show no steady dimming of the lung, by which to check the fields"
    finest = min(maps.resolutions.values())
    if finest > chest.width(chest.fraction > 0.5):
        unit = chest.context.series.unit
        return f"they hold no detail finer than {finest:.0f} {unit}, which is wider than a lung"
    return None


def _fault_of(kind: str, chest: Chest, maps: Maps) -> str | None:
    """Why this map could miss a defect, as a clause.

    A smooth Jacobian map may be of stiff fields or of healthy lungs. Only the other map can tell.
    """
    unit, resolution = chest.context.series.unit, maps.resolutions["specific"]
    if kind == "jacobian":
        if _fault_of("specific", chest, maps):
            return "the specific ventilation cannot check it"
        if maps.missed > resolution:
            return f"it lacks one of {maps.missed:.0f} {unit} that the specific ventilation shows"
    elif resolution > chest.width(chest.fraction > 0.5):
        return f"it holds no detail finer than {resolution:.0f} {unit}, which is wider than a lung"
    elif maps.noise > 2 * ventilation.MAX_NOISE:
        return f"its noise is {maps.noise:.0%} of its mean"
    return None


def _name(kind: str) -> str:
    return "Jacobian map of ventilation" if kind == "jacobian" else "specific ventilation"


def _caption(kind: str, maps: Maps, unit: str, has_readouts: bool) -> str:
    size = f"{maps.resolutions[kind]:.0f} {unit}"
    if kind == "jacobian":
        return (
            f"The Jacobian map holds no detail finer than about {size}. Fields are smooth where "
            "the lung is dark, so trust the specific ventilation where the two differ."
        )
    noise = "unknown" if math.isnan(maps.noise) else f"{maps.noise:.0%} of its mean"
    return (
        f"The specific ventilation can show a defect about {size} across or larger. Its noise is "
        f"{noise}{'' if has_readouts else ', and it shows only what the images kept'}."
    )


def _record_mean(chest: Chest, kind: str, values: np.ndarray) -> None:
    name, offset = ("jacobian", 1) if kind == "jacobian" else ("specific_ventilation", 0)
    box, weights = box_fraction(chest.context, values.shape), chest.fraction
    if box is not None and (box * weights).any():
        weights = box * weights
    chest.context.record(**{f"lung_{name}": offset + np.average(values, weights=weights)})


def _record_defect(chest: Chest, kind: str, values: np.ndarray, threshold: float) -> None:
    if chest.is_whole:
        is_low = values[chest.core] < threshold * np.median(values[chest.core])
        chest.context.record(**{f"defect_percent_{kind}": 100 * is_low.mean()})


def _compare_with_truth(chest: Chest, kind: str, values: np.ndarray, fullest: int) -> None:
    context, truth = chest.context, chest.context.truth
    if truth is None or truth.lung_expansion is None or context.accuracy is None:
        return
    assert truth.lung_tracks is not None and truth.in_defect is not None
    matrix, sizes = (np.array(shape)[:, None] for shape in (context.geometry.matrix, values.shape))
    places = (truth.lung_tracks[chest.frame] - matrix // 2) * sizes / matrix + sizes // 2
    seen = ndimage.map_coordinates(values, places, order=1, mode="nearest")
    true = truth.lung_expansion[fullest] / truth.lung_expansion[chest.frame] - 1
    context.record(**{f"ventilation_r_{kind}": float(signals.correlation(seen, true))})
    if (defect := truth.in_defect).any() and not defect.all() and seen[~defect].mean() > 0:
        context.record(**{f"defect_share_{kind}": seen[defect].mean() / seen[~defect].mean()})


def _show_map(chest: Chest, kind: str, maps: Maps, caption: str) -> None:
    context, found, title = chest.context, chest.context.found, TITLES[kind]
    offset, unit = (1, "volume in / volume out") if kind == "jacobian" else (0, "(out - in) / in")
    values, shown = maps.values[kind], chest.mapped(EDGE_VOXELS)
    span = 2 * float(maps.values["jacobian"][chest.core].mean())
    found.pictures[title] = offset + chest.slices(values * ndimage.binary_dilation(shown > 0))
    found.scales[title] = (offset, max(0.04, math.ceil(span * 25) / 25))
    found.units[title], found.captions[title] = unit, caption
    opacity = (3 * chest.slices(shown) - 1).clip(0, 1)
    found.backdrops[title] = np.stack([chest.slices(chest.image), opacity])
    if context.folder is not None:
        from_file = (offset + values) * (shown > 0.5)
        write_volume(context.folder / f"{kind}_ventilation.nii.gz", context.geometry, from_file)
