"""The time and memory that the analysis takes, for a made-up movie with a truth on disk.

    python benchmarks/analysis_memory.py --frames 1000

The peak is that of the process, so each number of frames needs a command of its own.
"""

from __future__ import annotations

import argparse
import resource
import sys
import tempfile
import time
from pathlib import Path

import h5py
import psutil
import torch

from mocoexp.analysis.findings import analyse
from mocoexp.data.geometry import Geometry
from mocoexp.data.scan import Truth
from mocoexp.models.movie import Movie
from mocoexp.models.states import StateFields, StaticImage
from mocoexp.operators.grids import positions

MATRIX, CONTROL_GRID = (64, 48, 56), (8, 6, 7)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=100)
    n_frames = parser.parse_args().frames
    radius = positions(MATRIX).norm(dim=0)
    image = 1.0 * (radius < 0.45) - 0.85 * (radius < 0.25)
    breath = torch.sin(0.4 * torch.arange(n_frames)).view(-1, 1, 1, 1) ** 4
    fields = torch.zeros(n_frames, 3, *CONTROL_GRID)
    fields[:, 0] = -0.1 * breath * (positions(CONTROL_GRID)[0] + 0.4)
    movie = Movie(n_frames, StaticImage(image + 0j), StateFields(fields, torch.arange(n_frames)))
    movie.frame(0)
    with tempfile.TemporaryDirectory() as folder, h5py.File(Path(folder) / "t.h5", "w") as file:
        truth = file.create_dataset("images", (n_frames, *MATRIX), "f4")
        for frame in range(n_frames):
            truth[frame] = image.numpy()
        before, start = psutil.Process().memory_info().rss, time.process_time()
        analyse(movie, Geometry(MATRIX, n_frames, (5.0, 5.0, 5.0), 0.5), Truth(truth))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    rise_mb = (peak * (1 if sys.platform == "darwin" else 1024) - before) / 2**20
    print(f"{n_frames} frames: {time.process_time() - start:.1f} CPU s, {rise_mb:.0f} MB more")


if __name__ == "__main__":
    main()
