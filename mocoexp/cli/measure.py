"""`mocoexp measure RUN analysis.KEY=VALUE...`"""

from __future__ import annotations

import argparse
from pathlib import Path

EXAMPLES = """examples:
  mocoexp measure RUN analysis.follow.tumour='{point:[-60,10,15],frame:0}'
  mocoexp measure RUN analysis.follow.liver='{mask:liver.nii.gz,frame:12}'
  mocoexp measure RUN analysis.cycles=[heartbeat] analysis.views.sax='{slices:4}'
  mocoexp measure RUN analysis.lungs.mask=lungs.nii.gz
  mocoexp measure RUN analysis.halves=true

Keys other than follow, cycles, phases and views read the scan again, by the run's config. That
names code to run, so use them only on folders that you trust."""


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "mocoexp measure",
        description="Measure a finished run further, without fitting it again.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("run", type=Path, metavar="RUN", help="the run's folder")
    parser.add_argument(
        "overrides", nargs="*", metavar="KEY=VALUE", help="keys under analysis; none repeats all"
    )
    parser.add_argument("--track", action="store_true", help="also log to the run's tracker")
    given = parser.parse_intermixed_args(arguments)

    from mocoexp.analysis.masks import MEASUREMENTS
    from mocoexp.pipeline.run.measuring import measure
    from mocoexp.pipeline.run.process.logs import log_to_console

    log_to_console()
    folder = given.run.expanduser()
    for name, value in measure(folder, given.overrides, given.track).metrics.items():
        print(f"{name} {value:.4g}")
    if (folder / MEASUREMENTS).is_dir():
        print(f"Tables, volumes and movies are in {folder / MEASUREMENTS}")
