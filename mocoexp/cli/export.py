"""`mocoexp export RUN FORMAT...`"""

from __future__ import annotations

import argparse
import math

from mocoexp.pipeline.run.export import FORMATS, export
from mocoexp.pipeline.run.process.logs import log_to_console


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "mocoexp export", description="Write a finished run in formats that other programs open."
    )
    parser.add_argument("run", metavar="RUN", help="a run's folder, or Extreme MRI's own img.h5")
    parser.add_argument("formats", metavar="FORMAT", nargs="+", help=", ".join(FORMATS))
    parser.add_argument("--out", metavar="DIR", help="where to write; by default the run's folder")
    parser.add_argument(
        "--voxel-mm", type=positive, nargs="+", help="voxel size: one number, or one for each axis"
    )
    parser.add_argument("--frame-s", type=positive, help="length of a frame")
    given = parser.parse_args(arguments)
    log_to_console()
    for path in export(given.run, given.formats, given.out, given.voxel_mm, given.frame_s):
        print(path)


def positive(text: str) -> float:
    if not 0 < (value := float(text)) < math.inf:
        raise ValueError(text)
    return value
