"""A chest of ellipses whose k-space is exact, with any trajectory and any signal in time."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from mocoexp import ArrayReadouts, Scan
from mocoexp.data.gradient_delays import delayed
from mocoexp.prepare.preparation import prepare

N, DURATION_S = 40, 8.0
# Centre, semi-axes, the tissue, the tissue that it displaces, and whether it moves with the breath.
PARTS = [
    ((0, 0), (0.44, 0.4), "fat", None, 0),
    ((0, 0), (0.39, 0.35), "muscle", "fat", 0),
    ((-0.12, -0.17), (0.17, 0.11), "lung", "muscle", 1),
    ((-0.12, 0.18), (0.17, 0.1), "lung", "muscle", 1),
    ((0.19, -0.04), (0.11, 0.2), "liver", "muscle", 1),
    ((-0.02, 0.01), (0.09, 0.06), "blood", "muscle", 1),
]
DENSITY = {"fat": 0.9, "muscle": 0.5, "lung": 0.08, "liver": 0.7, "blood": 1.0}
T1_S = {"fat": 0.3, "muscle": 1.1, "lung": 1.3, "liver": 0.7, "blood": 1.6}
GOLDEN = np.pi * (5**0.5 - 1) / 2


def spokes(angles, radii=np.arange(-N, N) / 2):  # noqa: B008
    return np.stack([np.cos(angles), np.sin(angles)], -1)[:, None] * radii[:, None]


def lines(numbers, step=1.0):
    return np.stack(np.broadcast_arrays(numbers[:, None], np.arange(-N / 2, N / 2, step)), -1)


def stars(angles, partitions):
    heights = np.broadcast_to(partitions[:, None, None], (len(angles), 2 * N, 1))
    return np.concatenate([heights, spokes(angles)], -1)


def spiral():
    along = np.linspace(0, 1, 200) ** 0.6
    turns = N / 2 * along * np.exp(1j * (4 * np.pi * along + 2.39996 * np.arange(160)[:, None]))
    return np.stack([turns.real, turns.imag], -1)


def undersampled_frames():
    random, outer = np.random.default_rng(0), np.setdiff1d(ALL_LINES, range(-2, 3))
    frames = [np.sort([*range(-2, 3), *random.choice(outer, 11, False)]) for _ in range(16)]
    return lines(np.concatenate(frames))


ALL_LINES, TICKS = np.arange(N) - N // 2, np.arange(480)
TRAJECTORIES = {
    "cartesian": lambda: lines(ALL_LINES),
    "cartesian_undersampled": lambda: lines(np.union1d(ALL_LINES[::3], range(-4, 4))),
    "cartesian_frames": lambda: lines(np.tile(ALL_LINES, 16), 0.5),
    "cartesian_undersampled_frames": undersampled_frames,
    "radial": lambda: spokes(GOLDEN * TICKS[:320]),
    "radial_not_oversampled": lambda: spokes(GOLDEN * TICKS[:320], ALL_LINES),
    "radial_tiny_angle": lambda: spokes(np.radians(23.628) * TICKS[:320]),
    "radial_linear": lambda: spokes(np.pi * TICKS[:320] / 80),
    "half_spokes": lambda: spokes(2.39996 * TICKS, np.arange(N) / 2),
    "spiral": spiral,
    "stack_of_stars": lambda: stars(GOLDEN * (TICKS // 6), TICKS % 6 - 3),
    "stack_by_partition": lambda: stars(GOLDEN * (TICKS % 80), TICKS // 80 - 3),
}


def spoiled(degrees, t1_s):
    flip, decay = np.radians(degrees), np.exp(-0.005 / t1_s)
    return 18 * np.sin(flip) * (1 - decay) / (1 - decay * np.cos(flip))


# Each tissue's signal over its density, at times t in seconds.
SIGNALS = {
    "steady": lambda t, name: 1 + 0 * t,
    "inversion": lambda t, name: 1 - 2 * np.exp(-t / T1_S[name]),
    "inversions": lambda t, name: 1 - 1.8 * np.exp(-(t % 2.7) / T1_S[name]),
    "saturations": lambda t, name: 1 - np.exp(-(0.1 + t % 1) / T1_S[name]),
    "flip_angles": lambda t, name: spoiled(np.array([15, 8, 3])[(t // 3).astype(int)], T1_S[name]),
    "decay": lambda t, name: np.exp(-t / (1 + T1_S[name])),
    "quick_decay": lambda t, name: np.exp(-t / 0.55),
    "bolus": lambda t, name: (x := (t - 2 * T1_S[name]).clip(0)) * np.exp(1 - x) * 2,
}


def ellipsoid(k, semi_axes):
    radius = 2 * np.pi * np.linalg.norm(k * semi_axes, axis=-1) + 1e-3
    if k.shape[-1] == 2:
        return 2 * np.pi * np.prod(semi_axes) * special.j1(radius) / radius
    return 4 * np.pi * np.prod(semi_axes) * (np.sin(radius) - radius * np.cos(radius)) / radius**3


def make_chest(order, signal="steady", coils=4, breath=0.04, noise=0.01, delay=0, size=1, seed=0):
    """breath: in fields of view. noise: of a sample, where tissue is near 1. size: 1.13 fills."""
    trajectory = TRAJECTORIES[order]().astype(float)
    n_stacked = trajectory.shape[-1] - 2
    matrix = (6,) * n_stacked + (N, N)
    played = delayed(trajectory, np.broadcast_to(delay, len(matrix)))
    t = (np.arange(len(played))[:, None] + 0.5) * DURATION_S / len(played)
    depth = breath * np.sin(np.pi * t / 3.7) ** 4

    def body(wave):
        """The k-space of the body times a plane wave of so many cycles per field of view."""
        k, total = played - np.array([0] * n_stacked + [*wave]) - 0.15, 0
        for centre, semi_axes, tissue, displaced, moves in PARTS:
            level = DENSITY[tissue] * SIGNALS[signal](t, tissue)
            level -= DENSITY[displaced] * SIGNALS[signal](t, displaced) if displaced else 0
            shift = size * (k[..., -2] * (centre[0] + moves * depth) + k[..., -1] * centre[1])
            semi_axes = size * np.array([0.4] * n_stacked + [*semi_axes])
            total = total + level * ellipsoid(k, semi_axes) * np.exp(-2j * np.pi * shift)
        return total * np.sqrt(np.prod(matrix))

    # Each coil's sensitivity rises as a sine towards its own side.
    kspace = body((0, 0))[None]
    if coils > 1:
        slopes = [(body(wave) - body(-wave)) / 2j for wave in 0.5 * np.eye(2)]
        sides = 2 * np.pi * (np.arange(coils)[:, None, None] + 0.3) / coils
        kspace = kspace + 0.7 * (np.cos(sides) * slopes[0] + np.sin(sides) * slopes[1])
        kspace *= np.exp(1j * sides) / np.sqrt(coils)
    kspace += noise * np.random.default_rng(seed).normal(size=(*kspace.shape, 2)) @ [1, 1j]
    arrays = ArrayReadouts(kspace.astype(np.complex64)), trajectory.astype(np.float32)
    n_frames = 16 if len(played) > N else 1
    return Scan(*arrays, matrix, True, n_frames=n_frames, tr_s=DURATION_S / len(played))


@pytest.fixture
def chest():
    return make_chest


@pytest.fixture
def prepared(tmp_path):
    numbers = itertools.count()
    return lambda scan, **keys: prepare(scan, tmp_path / str(next(numbers)), **keys)


@pytest.fixture
def changed():
    """`changed(scan, gains, added)` has the k-space gains * kspace + added."""

    def change(scan, gains=1, added=0):
        kspace = (gains * scan.kspace.array + added).astype(np.complex64)
        return replace(scan, kspace=ArrayReadouts(kspace))

    return change
