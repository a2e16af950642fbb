"""Rough nanoseconds for one frame and one direction, to choose among backends.

The constants were fitted on one core; only their ratios matter. They are not measured at run
time, so that a run gives the same result every time.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from mocoexp.operators.sense.backend import maps_are_kept
from mocoexp.operators.sense.oversampling import N_TAPS, OversampledGrid
from mocoexp.operators.sense.toeplitz import SPREAD_OVERSAMPLING

_GRID_POINT = 2.5
_MAP_VOXEL = 5.0  # to compute a coil's map again, when all are too large to keep
_COIL_SAMPLE = {2: 8.0, 3: 20.0}
_TOEPLITZ_POINT = {2: 3.5, 3: 1.75}  # in 3D more of the doubled grid's lines are skipped
_EXPECTED_USES = 20  # of a normal operator, over which its set-up is shared


def per_coil_cost(grid: OversampledGrid, n_coils: int, n_samples: int) -> float:
    sampling = n_samples * _COIL_SAMPLE[len(grid.shape)]
    n_voxels = math.prod(grid.matrix)
    maps = 0 if maps_are_kept(n_coils, n_voxels) else _MAP_VOXEL * n_voxels
    return n_coils * (_GRID_POINT * math.prod(grid.shape) + sampling + maps)


def one_fft_cost(
    grid: OversampledGrid, n_coils: int, terms: Sequence[int], n_samples: int
) -> float:
    n_vectors = math.prod(n + N_TAPS - 1 for n in terms[1:]) * math.ceil((terms[0] + 3) / 8)
    sample = 40 + 2.5 * n_vectors + math.prod(terms) * (0.35 + 0.14 * n_coils)
    return 1.2 * _GRID_POINT * math.prod(grid.shape) + n_samples * sample


def toeplitz_cost(matrix: Sequence[int], n_coils: int, n_samples: int) -> float:
    n_axes, n_points = len(matrix), math.prod(2 * n for n in matrix)
    set_up = n_points * (30 + _GRID_POINT * SPREAD_OVERSAMPLING**n_axes) + 40 * n_samples
    return _TOEPLITZ_POINT[n_axes] * n_coils * n_points + set_up / (2 * _EXPECTED_USES)
