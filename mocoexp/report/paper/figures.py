"""`mocoexp.figure`: which runs a paper's figure shows, and which parts it has."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

from mocoexp.constraints import NonNegative, Positive, Range, check_arguments
from mocoexp.errors import InputError
from mocoexp.report.comparison import Comparison
from mocoexp.report.heat_maps import heat_maps
from mocoexp.report.output import check_finished, check_target, warn_of, writing
from mocoexp.report.paper.choosing import choose_runs, truth_for
from mocoexp.report.paper.cuts import Cuts, checked_index
from mocoexp.report.paper.heat_band import heat_band
from mocoexp.report.paper.image_bands import INSET_SHARE, LEFT_MM, ImageBands
from mocoexp.report.paper.labels import Labels
from mocoexp.report.paper.sheet import Band, Sheet, style
from mocoexp.report.runs import Run, gather_runs
from mocoexp.report.series import Series, as_series, open_series

FORMATS = (".pdf", ".svg", ".png")
# Each part, with what it needs.
PARTS = {
    "images": "",
    "zoom": "the part images",
    "error": "a truth, or a reference",
    "profile": "more than one frame",
    "curves": "more than one frame, and a region",
    "heatmap": "scored runs of one method on a grid of two keys; among more keys, choose two",
}
MAX_LISTED = 8
# Two columns of most journals, the height of their page, and the widest that a panel need be.
PAGE_MM, PANEL_MM, HEAT_MAP_MM = (174.0, 230.0), 44.0, 86.0


def figure(
    runs: Any,
    out: str | os.PathLike[str] | None = None,
    *,
    show: Any = None,
    subject: str | int | None = None,
    parts: Any = None,
    plane: str | int | None = None,
    slice: int | None = None,
    frame: int | None = None,
    zoom: Any = None,
    magnification: Annotated[float, Range(1, 20)] = 2.0,
    line: Any = None,
    regions: Mapping[str, Any] | None = None,
    radius: NonNegative = 2.0,
    truth: Any = None,
    reference: str | None = None,
    white: Positive = 1.0,
    error_max: Positive | None = None,
    metric: str | None = None,
    keys: Any = None,
    labels: Mapping[Any, str] | None = None,
    width_mm: Annotated[float, Range(60, 600)] | None = None,
) -> Sheet:
    """Draw runs side by side, and return the Matplotlib figure. Its `caption` says what it shows.

    runs: a folder above runs, a `Result` or an array (frames, *matrix); or a list of those, or a
        dict of them by label.
    out: a .pdf, .svg or .png file.
    show: the methods, runs or labels to show, in order. By default, runs that are given one by
        one; else each method's best setting, or the five best settings of a single method.
    subject: whose images are shown; by default the first.
    parts: any of images, zoom, error, profile, curves and heatmap; by default all that apply.
    plane, slice, frame: coronal, sagittal, axial or the axis that is cut; and indices from 0.
    zoom: the voxel that the inset is centred on. line: the two voxels at the ends of the profile.
    regions: for the curves, each name's voxel, with `radius` voxels around it; or its mask, as an
        array or a file. A voxel is given by its indices in a frame.
    truth: an array or a .npy file; by default what the runs were scored against. False shows none.
    reference: the method, run or label that errors are against, in place of a truth.
    white, error_max: the tops of the grey scale and of the errors' scale; bright tissue is 1.
    metric: what picks the best settings, and fills the heat map. keys: the heat map's two.
    labels: your own text for a method, a run's name, a config key, a metric, or `truth`.
    width_mm: the printed width, at which the lettering is 7.5 pt; by default up to 174.
    """
    path = None if out is None else check_target(out, "The figure", FORMATS)
    numbers = {"magnification": magnification, "radius": radius, "white": white}
    check_arguments(figure, numbers | {"error_max": error_max, "width_mm": width_mm}, "")
    comparison = Comparison(gather_runs(runs), metric)
    check_finished(comparison)
    names, asked = Labels(comparison, labels), _listed(parts)
    if unknown := [part for part in asked if part not in PARTS]:
        raise InputError(f"A figure has no part {unknown[0]}. Choose from {', '.join(PARTS)}.")
    wanted = set(asked or PARTS)
    heats = heat_maps(comparison, _listed(keys)) if "heatmap" in wanted else []
    possible, images = {"heatmap"} if heats else set(), None

    if wanted - {"heatmap"}:
        is_listed = isinstance(runs, Mapping | list | tuple) and len(runs) <= MAX_LISTED
        is_listed = is_listed and len(runs) == len(comparison.finished)
        chosen = choose_runs(comparison, names, _listed(show), subject, reference, is_listed)
        series = open_series(list(chosen))
        titles = [names.setting(setting, "\n") for setting in chosen.values()]
        scores = [_score(comparison, run, names) for run in chosen]
        against = None if reference is None else titles[0].replace("\n", ", ")
        if reference is None and (true := _truth(truth, list(chosen), series)):
            series, scores, against = [true, *series], ["", *scores], "the truth"
            titles.insert(0, names.given.get("truth", "Truth"))
        cuts = Cuts(series, plane, slice)
        n_frames, busy = cuts.geometry.n_frames, cuts.busy_point(INSET_SHARE / magnification)
        frame = cuts.unusual_frame() if frame is None else checked_index("frame", frame, n_frames)
        has = {"images": True, "zoom": "images" in wanted, "error": against and len(series) > 1}
        has |= {"profile": n_frames > 1, "curves": n_frames > 1 and bool(regions)}
        possible |= {part for part in wanted if has.get(part)}
        centre = busy if zoom is None else cuts.point(zoom, "zoom")
        ends = (
            ((0.0, busy[1]), (cuts.shape[0] - 1.0, busy[1])) if line is None else _ends(cuts, line)
        )
        weights = {k: cuts.region(x, radius, f"The region {k}") for k, x in (regions or {}).items()}
        images = ImageBands(
            *(cuts, titles, scores, against, frame),
            zoom=centre if "zoom" in possible else None,
            magnification=magnification,
            line=ends if "profile" in possible else None,
            regions=weights if "curves" in possible else {},
            white=white,
            error_max=error_max,
        )
        warn_of(chosen)
    for part in [*asked, *["heatmap"] * bool(keys), *["curves"] * bool(regions and not asked)]:
        if part not in possible:
            raise InputError(f"The part {part} needs {PARTS[part]}.")

    def bands_at(width: float) -> list[Band]:
        bands = images.bands(possible, width) if images else []
        return bands + [heat_band(heat, names, width) for heat in heats]

    if width_mm is None:
        least = max([HEAT_MAP_MM, *(30 + 11 * len(heat.columns) for heat in heats)])
        width_mm = min(
            PAGE_MM[0], max(least, LEFT_MM + PANEL_MM * len(images.titles if images else ()))
        )
        while width_mm > least and sum(height for height, _ in bands_at(width_mm)) > PAGE_MM[1]:
            width_mm -= 2
    sheet = _draw(bands_at(width_mm), width_mm)
    if path:
        with writing(path) as temporary:
            sheet.savefig(temporary)
    return sheet


def _draw(bands: Sequence[Band], width_mm: float) -> Sheet:
    with style():
        sheet, top, captions = Sheet(width_mm, sum(height for height, _ in bands)), 0.0, []
        for height, draw in bands:
            captions.append(draw(sheet, top))
            top += height
    sheet.caption = " ".join(captions)
    return sheet


def _truth(given: Any, runs: list[Run], series: list[Series]) -> Series | None:
    if given is False:
        return None
    if given is not None:
        return as_series("The truth", given, [one.geometry for one in series])
    return truth_for(runs, series)


def _score(comparison: Comparison, run: Run, names: Labels) -> str:
    metric = comparison.tuning.metric if comparison.tuning else comparison.metric
    if metric is None or metric.key not in run.metrics:
        return ""
    title, _, unit = names.metric(metric).partition(", ")
    return f"{title} {metric.show(run.metrics[metric.key])} {unit}".strip()


def _ends(cuts: Cuts, line: Any) -> tuple[tuple[float, float], tuple[float, float]]:
    points = [cuts.point(end, "An end of the line") for end in line] if _listed(line) else []
    if len(points) != 2 or points[0] == points[1]:
        raise InputError(f"The line is {line}. Give the two voxels at its ends.")
    return points[0], points[1]


def _listed(names: Any) -> list[str]:
    if names is None:
        return []
    return [str(name) for name in ([names] if isinstance(names, str | int) else names)]
