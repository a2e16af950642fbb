"""Timing, and the synthetic coils and spokes that several benchmarks share."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from mocoexp.data.phantom.scanner import coil_maps, radial_trajectory
from mocoexp.operators.grids import positions
from mocoexp.operators.sense.coil_maps import PERIOD, CoilMaps
from mocoexp.operators.sense.map_fitting import fit_series
from mocoexp.operators.sense.series import FourierSeries


def clock() -> float:
    """CPU seconds with one thread, which other jobs hardly disturb; else wall seconds."""
    return time.process_time() if torch.get_num_threads() == 1 else time.perf_counter()


def describe_clock() -> str:
    n_threads = torch.get_num_threads()
    return "1 thread, CPU seconds" if n_threads == 1 else f"{n_threads} threads, wall seconds"


class Timed(NamedTuple):
    seconds: float
    result: Any


def best_of(repeats: int, work: Callable[[], Any]) -> Timed:
    seconds = math.inf
    for _ in range(repeats):
        start = clock()
        result = work()
        seconds = min(seconds, clock() - start)
    return Timed(seconds, result)


def true_maps(matrix: Sequence[int], n_coils: int) -> torch.Tensor:
    """(C, *matrix): the phantom's ring of coils."""
    points = positions(matrix).flatten(1)
    return coil_maps(points, n_coils, np.random.default_rng(0)).reshape(n_coils, *matrix)


def series_maps(n_coils: int, n_terms: int) -> CoilMaps:
    """Those coils in 3D, in the form that JSENSE gives."""
    probe = (24, 24, 24)
    series = FourierSeries([n_terms] * 3, probe, [PERIOD] * 3)
    return CoilMaps(fit_series(series, true_maps(probe, n_coils), torch.ones(probe)))


def spokes(matrix: Sequence[int], n_readouts: int, n_samples: int) -> np.ndarray:
    """(readouts, samples, 3): centre-out, golden means, in cycles per field of view."""
    headings = 4 * radial_trajectory((2, 2, 2), n_readouts, centre_out=True)[:, 1:]
    radii = np.linspace(0, 0.25, n_samples, endpoint=False, dtype=np.float32)[:, None]
    return headings * radii * np.array(matrix, np.float32)
