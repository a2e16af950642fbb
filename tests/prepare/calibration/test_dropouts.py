from dataclasses import replace

import numpy as np
import pytest
import torch

from mocoexp import ArrayReadouts


def gains_from(scan, first, gain, coils=slice(None)):
    gains = np.ones((*scan.kspace.shape[:2], 1))
    gains[coils, first:] = gain
    return gains


def noise_like(scan):
    return 0.01 * np.random.default_rng(1).normal(size=(*scan.kspace.shape, 2)) @ [1, 1j]


@pytest.mark.parametrize("order", ["radial", "cartesian_frames"])
def test_an_aborted_scans_zeros_are_no_data(prepared, chest, changed, order):
    scan = chest(order)
    n_readouts, first = len(scan.trajectory), 3 * len(scan.trajectory) // 4
    data = prepared(changed(scan, gains_from(scan, first, 0)))
    (warning,) = data.warnings
    assert f"last {n_readouts - first} of {n_readouts} readouts hold only zeros" in warning
    assert "aborted" in warning and "4, from frame 12" in warning
    kspace = ArrayReadouts(scan.kspace.array[:, :first])
    short = prepared(replace(scan, kspace=kspace, trajectory=scan.trajectory[:first]))
    torch.testing.assert_close(data.gridded().abs(), short.gridded().abs(), atol=0.01, rtol=0)
    assert not data.frames([12]).weights.any()


def test_zeros_are_named_but_kept_without_calibration(prepared, chest, changed):
    scan = chest("radial")
    data = prepared(changed(scan, gains_from(scan, 250, 0)), calibrate=False)
    assert "fitted as data" in data.warnings[0] and data.frames([15]).weights.any()


def test_the_zeros_of_a_cartesian_pattern_are_gaps(prepared, chest, changed):
    is_sampled = (np.arange(40) % 2 == 0) | (np.abs(np.arange(40) - 20) < 6)
    data = prepared(changed(chest("cartesian"), is_sampled[:, None]))
    assert not data.warnings
    assert (data.frames([0]).weights.reshape(40, -1).any(1).numpy() == is_sampled).all()


@pytest.mark.parametrize("order", ["radial", "cartesian"])
def test_a_coil_that_falls_to_zero_is_named_and_left_out(prepared, chest, changed, order):
    scan = chest(order)
    data = prepared(changed(scan, gains_from(scan, 25, 0, 1)))
    (warning,) = data.warnings
    assert warning.startswith("Coil 1 ") and "from readout 25." in warning
    others = prepared(replace(scan, kspace=ArrayReadouts(scan.kspace.array[[0, 2, 3]])))
    torch.testing.assert_close(data.gridded(), others.gridded())


@pytest.mark.parametrize(("gain", "signal"), [(0, "steady"), (0.3, "decay"), (4, "steady")])
def test_a_coil_whose_signal_steps_is_named(prepared, chest, changed, gain, signal):
    scan = chest("radial", signal)
    warning = prepared(changed(scan, gains_from(scan, 163, gain, 2), noise_like(scan))).warnings[0]
    assert "coil 2 suddenly" in warning and "at readout 163," in warning


def test_readouts_of_noise_alone_are_named(prepared, chest, changed):
    scan = chest("radial")
    (warning,) = prepared(changed(scan, gains_from(scan, 250, 0), noise_like(scan))).warnings
    assert "from readout 250 to 319" in warning
