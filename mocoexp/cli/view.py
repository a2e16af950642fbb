"""`mocoexp view`: results in three planes and time, in a browser."""

from __future__ import annotations

import argparse
import os
import sys
import threading
import webbrowser
from contextlib import suppress
from pathlib import Path

from mocoexp.cli.options import add_choice_of_runs, add_labels
from mocoexp.pipeline.run.process.logs import log_to_console


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="mocoexp view",
        description="Linked runs in three planes and time, with their motion and a point's curve.",
    )
    add = parser.add_argument
    add("paths", nargs="+", metavar="RUN", help="a run or a sweep; a result.h5; or a .npy series")
    add_choice_of_runs(parser)
    add("--no-truth", action="store_true", help="leave out a simulation's truth")
    add("--port", type=int, default=0, metavar="N", help="on this machine; default: a free one")
    add("--no-browser", action="store_true", help="only print the address")
    add_labels(parser)
    options = parser.parse_args(arguments)

    from mocoexp.report.viewer.panels import open_panels
    from mocoexp.report.viewer.server import Viewer

    log_to_console()
    paths, labels = [Path(path).expanduser() for path in options.paths], dict(options.label)
    panels = open_panels(paths, options.show or (), options.subject, labels, not options.no_truth)
    with Viewer(panels, options.port) as viewer, suppress(KeyboardInterrupt):
        print(f"The viewer is at {viewer.url}")
        port = viewer.server_port
        print(f"From another machine, first run: ssh -L {port}:127.0.0.1:{port} THIS_MACHINE")
        print("Ctrl-C stops it.", flush=True)
        if _has_screen() and not options.no_browser:
            threading.Thread(target=webbrowser.open, args=[viewer.url], daemon=True).start()
        viewer.serve_forever()


def _has_screen() -> bool:
    """Without one, Python would start a text browser in this terminal."""
    return sys.platform != "linux" or bool({"DISPLAY", "WAYLAND_DISPLAY"} & {*os.environ})
