"""A sound scan is left alone, whatever its order and contrast, and a flaw shows through both."""

import numpy as np
import pytest

FILLING = {"coils": 1, "size": 1.13, "breath": 0}


@pytest.mark.parametrize(
    ("order", "signal", "keys"),
    [
        ("cartesian", "steady", FILLING),
        ("cartesian_undersampled", "steady", FILLING),
        ("cartesian_undersampled", "steady", {"noise": 0.5}),
        ("cartesian_frames", "inversion", {}),
        ("cartesian_undersampled_frames", "quick_decay", {}),
        ("radial", "inversions", {}),
        ("radial", "flip_angles", {}),
        ("radial_not_oversampled", "steady", FILLING),
        ("radial_not_oversampled", "quick_decay", {}),
        ("radial_tiny_angle", "saturations", {}),
        ("radial_linear", "decay", {}),
        ("half_spokes", "bolus", {}),
        ("spiral", "steady", {"noise": 0, "breath": 0}),
        ("stack_of_stars", "inversion", {}),
        ("stack_by_partition", "steady", {"noise": 0.5}),
    ],
)
def test_a_sound_scan_is_left_alone(prepared, chest, order, signal, keys):
    data = prepared(chest(order, signal, **keys))
    assert (data.calibration, data.warnings) == ({}, ())


@pytest.mark.parametrize(
    ("order", "signal"),
    [("radial", "inversion"), ("radial", "quick_decay"), ("half_spokes", "inversion")],
)
def test_delays_are_found_while_the_contrast_changes(prepared, chest, order, signal):
    data = prepared(chest(order, signal, delay=0.8))
    assert data.calibration == pytest.approx({"delay_0": 0.8, "delay_1": 0.8}, abs=0.03)
    assert not data.warnings


def test_wrong_angles_are_named_after_an_inversion_too(prepared, chest):
    scan = chest("radial", "inversion")
    scan.trajectory[:] = scan.trajectory[3 * np.arange(320) % 320]
    assert "do not fit the trajectory" in prepared(scan).warnings[0]


def test_a_spike_that_nothing_else_measures_is_only_reported(prepared, chest, changed):
    scan, spike = chest("cartesian"), np.zeros((40, 40))
    spike[7, 31] = np.abs(scan.kspace.array).max()
    data = prepared(changed(scan, added=spike))
    assert not data.calibration and "sample 31 of readout 7" in data.warnings[0]


@pytest.mark.parametrize("order", ["cartesian_frames", "radial"])
def test_a_spike_is_removed_where_others_prove_it(prepared, chest, changed, order):
    scan = chest(order, "decay")
    spike = np.zeros(scan.trajectory.shape[:2])
    spike[47, 60] = np.abs(scan.kspace.array).max()
    data = prepared(changed(scan, added=spike))
    assert (data.calibration, data.warnings) == ({"spikes": 1}, ())
