"""`mocoexp report`: compare the runs under some folders."""

from __future__ import annotations

import argparse
from pathlib import Path

from mocoexp.errors import InputError
from mocoexp.report.comparison import Comparison
from mocoexp.report.listing import terminal_table, write_csv
from mocoexp.report.output import check_target
from mocoexp.report.page import write_page
from mocoexp.report.pictures import write_comparison_movie, write_picture
from mocoexp.report.runs import find_runs, warnings_of
from mocoexp.report.scenes import choose_scenes


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="mocoexp report",
        description="Compare runs in one HTML page, with their table as CSV beside it.",
    )
    add = parser.add_argument
    add("folders", nargs="+", type=_path, metavar="DIR", help="a run, or any folder above runs")
    add("--out", type=_path, metavar="FILE.html", help="default: report.html in the first DIR")
    add("--metric", metavar="KEY", help="what ranks runs; default: psnr_db, else heldout_error")
    add("--shown", type=int, metavar="N", help="runs with images; default: 8, or one per method")
    add("--picture", type=_path, metavar="FILE.png", help="also draw the methods side by side")
    add("--movie", type=_path, metavar="FILE.gif", help="the same as a short movie")
    options = parser.parse_args(arguments)

    runs = find_runs(options.folders)
    page = options.out or options.folders[0] / "report.html"
    check_target(page, "--out", [".html", ".htm"])
    table = check_target(page.with_suffix(".csv"), "--out", [".csv"])
    if options.picture:
        check_target(options.picture, "--picture", [".png"])
    if options.movie:
        check_target(options.movie, "--movie", [".gif"])
    comparison = Comparison(runs, options.metric)
    scenes = choose_scenes(comparison, options.shown)
    if (options.picture or options.movie) and not scenes:
        raise InputError("No finished run has images to draw. Leave out --picture and --movie.")

    try:
        write_page(comparison, scenes, page)
        write_csv(comparison, table)
        if options.picture:
            write_picture(scenes[0], options.picture)
        if options.movie:
            write_comparison_movie(scenes[0], options.movie)
    except (PermissionError, FileExistsError, NotADirectoryError) as error:
        raise InputError(
            f"Cannot write in {Path(error.filename).parent}: {error.strerror}. "
            "Choose another place with --out, --picture or --movie."
        ) from None
    print(terminal_table(comparison), end="\n\n")
    for sentence, names in warnings_of(runs).items():
        print(f"Warning ({', '.join(names)}): {sentence}", end="\n\n")
    written = {"Report": page, "Table": table, "Picture": options.picture, "Movie": options.movie}
    for name, path in written.items():
        if path:
            print(f"{name + ':':<9}{path}")


def _path(text: str) -> Path:
    return Path(text).expanduser()
