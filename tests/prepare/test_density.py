import numpy as np
import pytest

from mocoexp.prepare.density import area_factor, density_weights, find_coverage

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


def test_cartesian_axes_are_told_from_round_ones():
    assert find_coverage(stack_of_stars()).round_axes == [1, 2]
    assert find_coverage(cartesian()).round_axes == []
    assert find_coverage(spirals()).extent == pytest.approx([16, 16])
