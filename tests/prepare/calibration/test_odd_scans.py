"""Whatever a scan holds, calibration must leave finite data, and never cause a failure."""

import numpy as np
import pytest

from mocoexp import ArrayReadouts, Scan
from mocoexp.data.phantom.scanner import READOUTS, make_trajectory
from mocoexp.prepare.preparation import prepare


def odd_scan(seed):
    random = np.random.default_rng(seed)
    readout = random.choice(READOUTS)
    is_stack = readout not in ("centre_out", "diameter") and random.random() < 0.3
    matrix = tuple(random.integers(4, 30, 3 if is_stack else 2).tolist())
    trajectory = make_trajectory(matrix, random.choice([2, 7, 13, 40, 150]), readout)
    trajectory = trajectory[:, :: random.choice([1, 1, 2, 3])]
    if random.random() < 0.15:
        trajectory = np.repeat(trajectory[:1], len(trajectory), 0)
    places = random.uniform(-1, 1, (random.choice([1, 20]), len(matrix)))
    places *= random.choice([0, 0.3, 0.9])
    coils = random.normal(size=(random.choice([1, 2, 5]), len(places), 2)) @ [1, 1j]
    kspace = np.einsum("cp,rsp->crs", coils, np.exp(-2j * np.pi * trajectory @ places.T))
    kspace += random.choice([0, 0.01, 30]) * random.normal(size=kspace.shape)
    if random.random() < 0.3:
        kspace[:, 1:][:, random.random(len(trajectory) - 1) < random.random()] = 0
    if random.random() < 0.3:
        kspace[:, -1] *= 1e4
    weights = None
    if random.random() < 0.3:
        weights = (random.random(trajectory.shape[:2]) < 0.7).astype(np.float32)
        weights[0] = 1
    kspace = ArrayReadouts((kspace * 10.0 ** random.integers(-6, 7)).astype(np.complex64))
    return Scan(kspace, np.ascontiguousarray(trajectory), matrix, random.random() < 0.5, weights)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(20))
def test_an_odd_scan_comes_through(seed, tmp_path):
    data = prepare(odd_scan(seed), tmp_path, holdout=0.2 * (seed % 2))
    assert data.gridded().isfinite().all() and np.isfinite([*data.calibration.values()]).all()
