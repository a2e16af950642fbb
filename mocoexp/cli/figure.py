"""`mocoexp figure`: a paper's figure of the runs under some folders."""

from __future__ import annotations

import argparse
from typing import Any

from mocoexp.cli.options import add_choice_of_runs, add_labels, named
from mocoexp.pipeline.run.process.logs import log_to_console
from mocoexp.report.listing import printable


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="mocoexp figure",
        description="Runs side by side, with their errors, an x-t profile, curves and a heat map. "
        "A VOXEL is its indices in a frame, such as 20,12.",
        argument_default=argparse.SUPPRESS,
    )
    add = parser.add_argument
    add("folders", nargs="+", metavar="DIR", help="a run, or any folder above runs")
    add("--out", required=True, metavar="FILE", help="a .pdf, .svg or .png file")
    add_choice_of_runs(parser)
    add("--parts", nargs="+", help="of images, zoom, error, profile, curves, heatmap; default: all")
    add("--plane", help="coronal, sagittal, axial, or the axis that is cut")
    add("--slice", type=int, metavar="N", help="from 0; default: the central one")
    add("--frame", type=int, metavar="N", help="from 0; default: the one furthest from the mean")
    add("--zoom", type=_voxel, metavar="VOXEL", help="the inset's centre; default: most change")
    add("--magnification", type=float, metavar="X", help="of the inset; default: 2")
    add("--line", nargs=2, type=_voxel, metavar="VOXEL", help="the ends of the x-t profile")
    add("--region", action="append", type=named, default=[], metavar="NAME=VOXEL|MASK",
        help="draw the curve of a disc, or of a NIfTI or .npy mask; may be repeated")  # fmt: skip
    add("--radius", type=float, metavar="VOXELS", help="of such a disc; default: 2")
    add("--truth", metavar="FILE.npy", help="default: what the runs were scored against")
    add("--reference", metavar="NAME", help="the method or run that errors are against instead")
    add("--white", type=float, metavar="X", help="the top of the window; bright tissue is 1")
    add("--error-max", type=float, metavar="X", help="the top of the errors' scale, likewise")
    add("--metric", metavar="KEY", help="what picks the best runs, and fills the heat map")
    add("--keys", nargs=2, metavar="KEY", help="the heat map's, down and across")
    add("--width-mm", type=float, metavar="MM", help="the printed width; default: up to 174")
    add_labels(parser)
    options = vars(parser.parse_args(arguments))

    from mocoexp.report.paper.figures import figure

    log_to_console()
    regions = {name: _voxel_or_file(place) for name, place in options.pop("region")}
    folders, labels = options.pop("folders"), dict(options.pop("label"))
    sheet = figure(folders, regions=regions, labels=labels, **options)
    size = f"{sheet.width_mm:.0f} x {sheet.height_mm:.0f} mm"
    print(f"{printable(sheet.caption)}\n\nFigure: {options['out']} ({size})")


def _voxel(text: str) -> tuple[int, ...]:
    try:
        return tuple(map(int, text.strip("[]() ").split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no voxel, such as 20,12") from None


def _voxel_or_file(text: str) -> Any:
    try:
        return _voxel(text)
    except argparse.ArgumentTypeError:
        return text
