from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

from mocoexp import ArrayReadouts, InputError, Scan
from mocoexp.data.gradient_delays import delayed
from mocoexp.data.phantom.scanner import make_trajectory
from mocoexp.data.phantom.simulate import make_phantom

MOVING = {"matrix": (40, 32), "frames": 40, "coils": 4, "readout": "diameter", "step_s": 0.25}
FLAWS = {
    "delay": (0.8, -0.4),
    "eddy_rad": 0.3,
    "drift_rad": 1.5,
    "transient": 1.5,
    "spikes": 0.03,
    "arms": 4.0,
    "noise_correlation": 0.7,
}


@pytest.fixture(scope="module")
def sound():
    return make_phantom(**MOVING, bulk_moves=1)


@pytest.fixture(scope="module")
def flawed():
    return make_phantom(**MOVING, bulk_moves=1, flaws=FLAWS)


def with_kspace(scan, kspace):
    return replace(scan, kspace=ArrayReadouts(kspace.astype(np.complex64)))


def error(data, reference):
    """Between the magnitudes of two gridded images, after the best gain."""
    image, right = data.gridded().abs().flatten(), reference.gridded().abs().flatten()
    return float((image * (image @ right) / (image @ image) - right).norm() / right.norm())


def delays_of(data):
    return [data.calibration.get(f"delay_{axis}", 0) for axis in range(len(data.matrix))]


def points_scan(trajectory, played, places, matrix):
    """One coil's signal of points at (P, D) places."""
    kspace = np.exp(-2j * np.pi * played @ places.T).sum(-1)[None].astype(np.complex64)
    return Scan(ArrayReadouts(kspace), trajectory, matrix, matrix_is_fixed=True)


@pytest.mark.parametrize(
    ("readout", "delays"),
    [
        ("diameter", (2.2, 1.1)),
        ("diameter", (0.1, 0.2)),
        ("centre_out", (1.3, 0.6)),
        ("centre_out", (0.2, 0.3)),
        ("centre_out", (-0.5, -0.8)),
        ("spiral", (1.3, 0.6)),
        ("stack_of_stars", (0, 0.7, 0.4)),
        ("centre_out", (0.9, 0.4, 0.7)),
    ],
)
def test_delays_are_found_while_the_subject_moves(prepared, readout, delays):
    keys = MOVING | {"readout": readout, "flaws": {"delay": delays}, "frames": 24}
    if len(delays) == 3:
        keys |= {"matrix": (12, 16, 16), "frames": 8, "coils": 2, "tr_s": 0.006, "step_s": 0.5}
    data = prepared(make_phantom(**keys))
    assert delays_of(data) == pytest.approx(delays, abs=0.03)
    assert all(name.startswith("delay") for name in data.calibration)
    assert not data.warnings


def test_delays_are_found_in_asymmetric_echoes(prepared):
    scan = make_phantom(**MOVING, flaws={"delay": (0.5, 0.9)})
    cut = replace(
        with_kspace(scan, scan.kspace.array[..., 34:]), trajectory=scan.trajectory[:, 34:]
    )
    assert delays_of(prepared(cut)) == pytest.approx([0.5, 0.9], abs=0.03)


def test_oblique_delays_are_found(prepared):
    trajectory = make_trajectory((32, 32), 120, "diameter")
    delays = np.array([[0.9, 0.25], [0.25, 0.4]])
    # As the literature writes it: each spoke moves by the matrix times its own step.
    played = trajectory - (trajectory[:, 1:2] - trajectory[:, :1]) @ delays
    np.testing.assert_allclose(delayed(trajectory, delays), played, atol=1e-4)
    places = np.random.default_rng(0).uniform(-0.3, 0.3, (40, 2))
    found = prepared(points_scan(trajectory, played, places, (32, 32))).calibration
    assert [found[f"delay_{name}"] for name in ("0", "0_1", "1")] == pytest.approx(
        [0.9, 0.25, 0.4], abs=0.01
    )


def test_measured_delays_are_taken_as_given(prepared, sound):
    scan = make_phantom(**MOVING, bulk_moves=1, flaws={"delay": (0.8, 0.4)})
    data = prepared(scan, delays=[0.8, 0.4], calibrate=False)
    assert data.calibration == {"delay_0": 0.8, "delay_1": 0.4}
    assert error(data, reference := prepared(sound)) < 0.04
    assert error(prepared(scan, calibrate=False), reference) > 0.1
    with pytest.raises(InputError, match=r"prepare\.delays"):
        prepared(scan, delays=[1, 2, 3])


@pytest.mark.parametrize(
    "keys",
    [
        {"seed": 1, "uptake": True},
        {"seed": 2, "readout": "centre_out", "bulk_moves": 4, "breathing_mm": 40},
        {"seed": 3, "readout": "spiral", "heartbeat": True, "noise": 0.2},
        {"seed": 4, "readout": "cartesian", "noise": 0},
        {"seed": 5, "breathing_mm": 0, "noise": 0},
    ],
)
def test_a_sound_scan_is_left_exactly_as_it_is(prepared, keys):
    scan = make_phantom(**MOVING | {"frames": 24} | keys)
    data = prepared(scan)
    assert (data.calibration, data.warnings, data.pictures) == ({}, (), {})
    assert torch.equal(data.gridded(), prepared(scan, calibrate=False).gridded())
    if keys.get("readout") not in (
        "spiral",
        "cartesian",
    ):  # too noisy, and too seldom at the centre
        assert data.changes_in_time == (keys.get("breathing_mm") != 0)


def test_all_flaws_at_once_are_measured_and_undone(prepared, sound, flawed):
    data, reference = prepared(flawed), prepared(sound)
    found = data.calibration
    assert delays_of(data) == pytest.approx(FLAWS["delay"], abs=0.03)
    assert found["eddy_phase_rad"] == pytest.approx(0.3, abs=0.02)
    assert found["phase_drift_rad"] == pytest.approx(1.5, abs=0.1)
    assert found["transient_excess"] == pytest.approx(1.5, abs=0.2)
    assert found["transient_readouts"] * flawed.tr_s == pytest.approx(0.6, abs=0.1)
    assert 5 <= found["spikes"] <= 6 and found["outside_share"] > 0.005
    assert error(data, reference) < 0.08 < 0.2 < error(prepared(flawed, calibrate=False), reference)
    assert not data.warnings and len(data.pictures) == 1


@pytest.mark.parametrize(
    ("flaw", "key"),
    [
        ("delay", "delays"),
        ("eddy_rad", "eddy_phase"),
        ("drift_rad", "phase_drift"),
        ("transient", "transient"),
        ("spikes", "spikes"),
        ("arms", "outside"),
    ],
)
def test_each_correction_helps_alone_and_has_its_own_key(prepared, sound, flaw, key):
    scan = make_phantom(**MOVING, bulk_moves=1, flaws={flaw: FLAWS[flaw]})
    on, off, reference = prepared(scan), prepared(scan, correct={key: False}), prepared(sound)
    assert [note.endswith(f"correct.{key}).") for note in on.corrections] == [True]
    assert not any(note.endswith(f"correct.{key}).") for note in off.corrections)

    def kspace_error(data):
        """Gridding would average a drift or a transient away."""
        mine, right = (each.readouts(range(data.n_readouts)) for each in (data, reference))
        found, expected = ((x.kspace * (mine.weights > 0)).flatten() for x in (mine, right))
        return 1 - float(torch.vdot(found, expected).abs() / found.norm() / expected.norm())

    if flaw == "delay":
        assert error(on, reference) < 0.3 * error(off, reference)
    else:
        assert kspace_error(on) < 0.1 * kspace_error(off)


def test_heldout_readouts_enter_no_estimate_but_are_corrected(prepared, flawed):
    data = prepared(flawed, holdout=0.2)
    is_held = ~data.fitted.numpy()
    kspace = flawed.kspace.array.copy()
    kspace[:, is_held] = 50 * np.random.default_rng(0).standard_normal(kspace[:, is_held].shape)
    other = prepared(with_kspace(flawed, kspace), holdout=0.2)
    assert torch.equal(data.gridded(), other.gridded())

    held = data.held_out(np.flatnonzero(is_held))
    predicted = data.sense(held).forward(data.gridded()[None])
    overlap = torch.vdot(predicted.flatten(), held.kspace.flatten()).real
    assert overlap > 0.97 * predicted.norm() * held.kspace.norm()


def test_whitening_lowers_the_noise_and_keeps_the_shading(prepared):
    still = MOVING | {"breathing_mm": 0}
    reference = prepared(make_phantom(**still, noise=0))
    scan = make_phantom(**still, noise=0.3, flaws={"noise_correlation": 0.8})
    on, off = prepared(scan), prepared(scan, correct={"noise": False})
    gain_db = 20 * np.log10(error(off, reference) / error(on, reference))
    assert on.calibration["whitening_gain_db"] > gain_db > 3
    outer = on.readouts(range(on.n_readouts)).kspace[0].unflatten(1, (on.n_readouts, -1))[..., 1:20]
    assert torch.corrcoef(outer.diff(n=4).flatten(1)).triu(1).abs().max() < 0.2


def test_the_peaks_of_a_grid_are_no_spikes(prepared):
    trajectory = make_trajectory((48, 48), 200, "diameter")[:, ::2]
    rows = (np.arange(12) - 5.5) / 12.5
    places = np.stack(np.meshgrid(rows, rows), -1).reshape(-1, 2)
    assert not prepared(points_scan(trajectory, trajectory, places, (48, 48))).calibration


def test_maps_leave_no_dark_spot_where_the_phase_winds(prepared):
    keys = MOVING | {"matrix": (80, 64), "breathing_mm": 0, "noise": 0, "frames": 20}
    scan = make_phantom(**keys, flaws={"phase_cycles": 13})
    right = scan.truth.images[0]

    def darkest(data):
        is_even = ndimage.minimum_filter(right, 3) > 0.5
        shares = (data.gridded().abs().numpy() / right)[is_even]
        return shares.min() / np.median(shares)

    assert darkest(prepared(scan)) > 0.8 > 0.4 > darkest(prepared(scan, correct={"maps": False}))


def test_wrong_angles_get_a_warning_and_no_correction(prepared, sound):
    wrong = replace(sound, trajectory=sound.trajectory[3 * np.arange(200) % 200])
    data = prepared(wrong)
    (warning,) = data.warnings
    assert "do not fit the trajectory" in warning and "dataset.trajectory" in warning
    assert not data.calibration


def test_spokes_read_as_lines_get_a_warning(prepared, sound):
    lines = np.stack(np.broadcast_arrays(np.arange(-100, 100)[:, None], np.arange(-40, 40) / 2), -1)
    scan = replace(sound, trajectory=lines.astype(np.float32), matrix=(200, 40))
    (warning,) = prepared(scan).warnings
    assert "read as Cartesian" in warning


def test_a_matrix_far_beyond_the_trajectory_gets_a_warning(prepared, sound):
    assert not prepared(replace(sound, matrix=(80, 64))).warnings
    (warning,) = prepared(replace(sound, matrix=(160, 128))).warnings
    assert "far larger" in warning and "dataset.units" in warning


def test_two_halves_share_their_estimates_and_make_up_the_whole(prepared, flawed):
    whole, first, second = (prepared(flawed, holdout=0.1, half=half) for half in (None, 0, 1))
    assert torch.equal(first.fitted ^ second.fitted, whole.fitted)
    mean = (first.gridded() + second.gridded()) / 2
    assert (mean - whole.gridded()).norm() < 1e-4 * mean.norm()
    held = (~whole.fitted).nonzero()[:, 0]
    assert torch.equal(first.held_out(held).kspace, whole.held_out(held).kspace)


def test_marks_of_unused_samples_are_not_taken_for_density_weights(prepared, sound):
    marks = np.ones(sound.trajectory.shape[:2], np.float32)
    marks[-1] = 0
    marked = replace(sound, weights=marks, weights_are_marks=True)
    assert error(prepared(marked), prepared(sound)) < 0.02


@pytest.mark.parametrize("readout", ["centre_out", "diameter"])
def test_signal_from_far_outside_is_not_taken_for_a_delay(prepared, readout):
    trajectory = make_trajectory((32, 32), 300, readout)
    places = np.random.default_rng(0).uniform(-1, 1, (60, 2)) * [0.95, 0.3]
    data = prepared(points_scan(trajectory, trajectory, places, (32, 32)))
    assert delays_of(data) == [0, 0] and "outside_share" in data.calibration
    assert not data.warnings
    assert any("could not be measured" in note for note in data.notes) == (readout == "centre_out")


def test_spikes_at_opposite_places_do_not_vouch_for_each_other(prepared, sound):
    kspace, place = sound.kspace.array.copy(), sound.trajectory[5, 20]
    distances = np.linalg.norm(sound.trajectory[6:60] + place, axis=-1)
    other, sample = np.unravel_index(distances.argmin(), distances.shape)
    kspace[:, [5, 6 + other], [20, sample]] += np.abs(kspace).max()
    short = replace(with_kspace(sound, kspace[:, :60]), trajectory=sound.trajectory[:60])
    assert distances.min() < 1 and prepared(short).calibration == {"spikes": 2}
