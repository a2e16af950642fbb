"""Time and peak memory of whole runs, for some frames and for ten times as many.

    python benchmarks/frame_scaling.py [--frames 100 --method moco_mslr --effort 0.2]

Each frame has the same readouts, so the longer scan has ten times the data. Each run has a process
of its own, and its time leaves the imports out.
"""

import argparse
import importlib
import logging
import multiprocessing
import tempfile
from pathlib import Path

from measuring import clock, describe_clock
from synthetic import write_dataset

import mocoexp

SCAN = {"matrix": [64, 48, 56], "coils": 6, "readouts_per_frame": 48, "samples": 64}


def measure(n_frames: int, overrides: list[str]) -> tuple[float, float]:
    importlib.import_module("mocoexp.pipeline.run.job")

    logging.disable(logging.INFO)
    with tempfile.TemporaryDirectory() as name:
        overrides = [write_dataset(Path(name), frames=n_frames, **SCAN), *overrides]
        start = clock()
        result = mocoexp.run([*overrides, "cache_dir=null"], Path(name) / "run", name)
        return clock() - start, result.metrics["peak_memory_gb"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=100)
    parser.add_argument("--method", default="moco_mslr")
    parser.add_argument("--effort", type=float, default=0.2)
    options = parser.parse_args()
    overrides = [f"method={options.method}", f"effort={options.effort}", "monitor.pictures=false"]
    frame_gb = SCAN["readouts_per_frame"] * SCAN["samples"] * (8 * SCAN["coils"] + 16) / 1e9
    print(f"{options.method}; {describe_clock()}")
    for n_frames in (options.frames, 10 * options.frames):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, peak_gb = pool.apply(measure, (n_frames, overrides))
        data = f"the data are {n_frames * frame_gb:.3f} GB"
        print(f"{n_frames:5} frames {seconds:7.1f} s  peak {peak_gb:.2f} GB; {data}", flush=True)


if __name__ == "__main__":
    main()
