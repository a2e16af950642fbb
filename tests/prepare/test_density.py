import numpy as np
import pytest

from mocoexp.data.scan import Scan
from mocoexp.prepare.density import area_factor, choose_weights, density_weights, find_coverage

GOLDEN = (5**0.5 - 1) / 2


def spokes_2d(radii, angles):
    return np.stack([np.cos(angles), np.sin(angles)], -1)[:, None] * radii[:, None]


def spokes_3d(radii, heights):
    turn, ring = 2 * np.pi * GOLDEN * np.arange(len(heights)), np.sqrt(1 - heights**2)
    return (
        np.stack([heights, ring * np.cos(turn), ring * np.sin(turn)], -1)[:, None] * radii[:, None]
    )


def spirals():
    radii = 16 * np.linspace(0, 1, 300) ** 1.5
    angles = 2 * np.pi * (np.arange(12)[:, None] / 12 + 3 * np.linspace(0, 1, 300))
    return np.stack([np.cos(angles), np.sin(angles)], -1) * radii[:, None]


def stack_of_stars():
    star = spokes_2d(DIAMETER, ANGLES[:60])
    partitions = [-8, *range(-7, 8), 0, 0, 1]
    return np.concatenate([np.insert(star, 0, z, axis=-1) for z in partitions])


def cartesian():
    lines = np.array([*range(-16, 16), 0, 0, 1, -3])
    return np.stack(np.meshgrid(lines, np.arange(-16, 16, 0.5), indexing="ij"), -1)


def rings():
    return spokes_2d(np.arange(0.25, 16, 0.5), np.arange(128) * np.pi / 64).swapaxes(0, 1)


ANGLES = np.arange(200) * np.pi * GOLDEN
DIAMETER = np.arange(-16, 16, 0.5)
RAMP = np.concatenate([np.zeros(3), 4 * np.linspace(0, 1, 16)[:-1] ** 2, np.arange(4, 16.1, 0.5)])
EVEN = (np.arange(1500) + 0.5) / 750 - 1
TRAJECTORIES = {
    "diameters": spokes_2d(DIAMETER, ANGLES),
    "diameters that straddle the centre": spokes_2d(DIAMETER + 0.25, ANGLES),
    "centre-out with a ramp": spokes_2d(RAMP, 2 * ANGLES),
    "3D with a ramp, not cubic": spokes_3d(RAMP, EVEN) * [1, 0.75, 0.9],
    "3D, crowded at the equator": spokes_3d(RAMP, 0.5 * EVEN + 0.5 * EVEN**3),
    "spirals of varying density": spirals(),
    "stack of stars": stack_of_stars(),
    "Cartesian with repeated lines": cartesian(),
    "rings": rings(),
}


@pytest.mark.parametrize("name", TRAJECTORIES)
def test_weights_integrate_smooth_functions(name):
    trajectory = TRAJECTORIES[name].astype(np.float32)
    coverage = find_coverage(trajectory)
    weights = density_weights(trajectory, coverage)
    weights *= area_factor(weights, trajectory, coverage)
    n_axes = trajectory.shape[-1]
    assert weights.min() > 0
    for centre in ([0, 0, 0], [3, 0, 0], [0, 7, 0], [-2, -5, 3]):
        bump = np.exp(-np.sum((trajectory - centre[:n_axes]) ** 2, -1) / (2 * 2**2))
        assert np.sum(weights * bump) == pytest.approx((8 * np.pi) ** (n_axes / 2), rel=0.08)


def as_points(k):
    return np.stack([k.real, k.imag], -1)


TIME = np.arange(12000) / 12000
ROSETTE = as_points(16 * np.sin(2 * np.pi * 29 * TIME) * np.exp(2j * np.pi * 10 * TIME))
BLADE = DIAMETER + 1j * np.arange(-5, 5)[:, None]
PATHS = {
    "arms in shuffled quarters": np.random.default_rng(0).permutation(spirals().reshape(-1, 75, 2)),
    "several arms a readout": spirals().reshape(4, -1, 2),
    "thirds of spokes": spokes_2d(DIAMETER[1:], ANGLES).reshape(-1, 21, 2),
    "a rosette in one shot": ROSETTE[None],
    "a rosette in pieces": ROSETTE.reshape(40, -1, 2),
    "blades": as_points(BLADE * np.exp(1j * np.pi * np.arange(7) / 7)[:, None, None]),
    "a zigzag": np.stack([16 * np.sin(64 * np.pi * TIME), 32 * TIME - 16], -1).reshape(32, -1, 2),
    "rings": rings(),
    "scattered points": np.random.default_rng(0).permutation(ROSETTE).reshape(40, -1, 2),
}


@pytest.mark.parametrize("name", PATHS)
def test_any_path_grids_to_the_object(name):
    trajectory = PATHS[name].reshape(-1, *PATHS[name].shape[-2:]).astype(np.float32)
    weights = density_weights(trajectory, find_coverage(trajectory)).ravel()
    k, places = trajectory.reshape(-1, 2), np.linspace([-0.4, -0.3], [0.4, 0.3], 41)
    blobs = ((0.12, np.array([0, 0.02])), (0.04, np.array([0.2, 0.15])))
    signal = sum(
        width**2 * np.exp(-2 * (np.pi * width) ** 2 * (k**2).sum(1) - 2j * np.pi * k @ centre)
        for width, centre in blobs
    )
    true = sum(np.exp(-((places - at) ** 2).sum(1) / (2 * width**2)) for width, at in blobs)
    image = np.abs(np.exp(2j * np.pi * places @ k.T) @ (weights * signal))
    np.testing.assert_allclose(image * (image @ true) / (image @ image), true, atol=0.04)


def test_unused_readouts_take_no_share_of_the_density():
    trajectory = np.concatenate([spirals(), np.zeros((30, 300, 2))]).astype(np.float32)
    marks = trajectory.any((1, 2))[:, None] * np.ones(300, np.float32)
    scan = Scan(None, trajectory, (32, 32), weights=marks, weights_are_marks=True)
    weights, _ = choose_weights(scan, coverage := find_coverage(trajectory), True)
    np.testing.assert_array_equal(weights[:12], density_weights(trajectory[:12], coverage))
    assert not weights[12:].any()


def test_cartesian_axes_are_told_from_round_ones():
    assert find_coverage(stack_of_stars()).round_axes == [1, 2]
    assert find_coverage(cartesian()).round_axes == []
    assert find_coverage(spirals()).extent == pytest.approx([16, 16])
