"""What the trajectory says of the field of view, and of stored weights."""

import numpy as np
import pytest

from mocoexp.data.reading import read_scan
from tests.data.saving import npz, sample
from tests.data.scanners import arms, golden, signal

BODY = 0.75  # of the field of view, to the far side of its farthest blob


@pytest.mark.parametrize(
    ("k", "scale"),
    [
        (arms(14, 50, 2), 1 / 0.24),
        (arms(8, 40, 3), 1 / 24),
        (arms(1, 500, 14), 1 / 0.24),
        (arms(8, 3000, 2), 1 / 24),
    ],
    ids=["coarse", "coarser", "one arm", "very fine"],
)
def test_curved_readouts_get_a_field_of_view_that_holds_the_body(tmp_path, k, scale):
    scan = read_scan(npz(tmp_path, ksp=signal(k), coord=k * scale))
    assert BODY * 24 < scan.matrix[0] < 1.6 * 24 and not scan.warnings
    np.testing.assert_allclose(scan.trajectory, k * scan.matrix[0] / 24, atol=1e-3)
    assert scan.voxel_mm == (pytest.approx((10, 10), 1e-4) if scale > 1 else None)


def test_a_coarse_spiral_in_grid_units_keeps_its_matrix(tmp_path):
    scan = read_scan(npz(tmp_path, ksp=signal(k := arms(14, 50, 2)), coord=k))
    assert scan.matrix == (24, 24) and not scan.warnings


@pytest.mark.parametrize("kind", ["radial", "spiral", "koosh", "stars"])
def test_a_stored_density_is_inverted(tmp_path, kind):
    true = sample(kind)
    density = 7 / true.weights
    density[3, 4] = 0
    path = npz(tmp_path, ksp=true.kspace, coord=true.trajectory, density=density)
    scan = read_scan(path)
    assert "dataset.weights_are=density" in scan.warnings[0] and scan.weights[3, 4] == 0
    np.testing.assert_allclose(
        scan.weights[0] / scan.weights.max(), true.weights[0] / true.weights.max(), 1e-5
    )
    assert not read_scan(path, weights_are="density").warnings
    assert "do not follow" in read_scan(path, weights_are="full").warnings[0]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda w: w**2,
        lambda w: w.max() * 1.01 - w,
        lambda w: np.fft.fftshift(w, 1),
        lambda w: np.random.default_rng(0).permutation(w.ravel()).reshape(w.shape),
    ],
    ids=["those of 3D", "upside down", "shifted", "shuffled"],
)
def test_weights_of_another_trajectory_only_mark_the_unused_samples(tmp_path, spoil):
    weights = spoil(np.linalg.norm(k := golden(), axis=-1) + 0.1)
    weights[5] = 0
    scan = read_scan(npz(tmp_path, ksp=signal(k), coord=k, dcf=weights))
    assert "computed instead" in scan.warnings[0] and scan.weights_are_marks
    np.testing.assert_array_equal(scan.weights, weights > 0)


@pytest.mark.parametrize("kind", ["radial", "spiral", "koosh", "stars"])
def test_tapered_and_gated_weights_are_sound(tmp_path, kind):
    true = sample(kind)
    radius = np.linalg.norm(true.half[..., : 2 + (kind == "koosh")], axis=-1)
    gates = np.random.default_rng(0).random((len(radius), 1)) ** 2
    weights = (true.weights * np.cos(np.pi * radius.clip(0, 0.5)) ** 2 * gates).astype("f4")
    scan = read_scan(
        npz(tmp_path, ksp=true.kspace, coord=true.trajectory, dcf=weights), weights_are="full"
    )
    assert not scan.warnings
    np.testing.assert_array_equal(scan.weights, weights)
