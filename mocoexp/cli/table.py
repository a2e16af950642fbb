"""`mocoexp table`: a paper's table of the runs under some folders."""

from __future__ import annotations

import argparse

from mocoexp.cli.options import add_labels
from mocoexp.pipeline.run.process.logs import log_to_console
from mocoexp.report.paper.tables import summarise
from mocoexp.report.paper.typesetting import as_text
from mocoexp.report.runs import gather_runs


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="mocoexp table",
        description="A row for each setting: means, spreads and paired gains over subjects.",
    )
    add = parser.add_argument
    add("folders", nargs="+", metavar="DIR", help="a run, or any folder above runs")
    add("--out", metavar="FILE", help="a .csv, .md or .tex file; without it, only print the table")
    add("--metrics", nargs="+", metavar="KEY", help="the columns; gains are in the first")
    add("--baseline", metavar="NAME", help="the method or run that gains are against")
    add_labels(parser)
    options = parser.parse_args(arguments)

    log_to_console()
    runs, labels = gather_runs(options.folders), dict(options.label)
    print(as_text(summarise(runs, options.out, options.metrics, options.baseline, labels)))
    if options.out:
        print(f"\nTable: {options.out}")
