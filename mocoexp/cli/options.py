"""Options that several commands take."""

from __future__ import annotations

import argparse


def add_choice_of_runs(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--show", nargs="+", metavar="NAME", help="methods or runs; default: each method's best")
    add("--subject", help="whose images are shown; default: the first")


def add_labels(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--label",
        action="append",
        default=[],
        type=named,
        metavar="NAME=TEXT",
        help="your own text for a method, a run, a key or a metric; may be repeated",
    )


def named(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals and value):
        raise argparse.ArgumentTypeError(f"{text!r} lacks a name, an = or a value")
    return name, value
