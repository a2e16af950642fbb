"""The directions in which radial scans play their spokes: unit vectors, as (x, y) or (x, y, z)."""

from __future__ import annotations

import math

import numpy as np

GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
# Steps that spread any run of consecutive readouts evenly over a sphere (Chan et al., 2009).
GOLDEN_MEANS = (0.465571231876768, 0.682327803828019)
SMALL_GOLDEN_ANGLE = 2 * math.pi / GOLDEN_RATIO**2


def turning(numbers: np.ndarray, step: float) -> np.ndarray:
    """(spokes, 2): spoke 0 lies along x, and each next one is `step` radians further towards y."""
    return np.stack([np.cos(numbers * step), np.sin(numbers * step)], -1)


def golden_angles(numbers: np.ndarray, centre_out: bool, order: int = 1) -> np.ndarray:
    """(spokes, 2). Orders above 1 are the tiny golden angles (Wundrak et al., 2015).

    A spoke that starts at the centre needs a whole turn to repeat itself, so its step is doubled.
    """
    return turning(numbers, (2 if centre_out else 1) * math.pi / (GOLDEN_RATIO + order - 1))


def golden_means(numbers: np.ndarray, centre_out: bool) -> np.ndarray:
    """(spokes, 3), over the whole sphere for centre-out spokes and over z > 0 for diameters."""
    height, turns = (numbers * mean % 1 for mean in GOLDEN_MEANS)
    return _on_sphere(2 * height - 1 if centre_out else height, 2 * np.pi * turns)


def phyllotaxis(
    numbers: np.ndarray, n_spokes: int, length: int, centre_out: bool, starts_along_z: bool
) -> np.ndarray:
    """(spokes, 3) of a spiral phyllotaxis of `n_spokes` (Piccini et al., 2011).

    It is played in interleaves of `length` spokes, each of which runs from the pole to the equator,
    or on to the other pole for centre-out spokes.
    starts_along_z: each interleave begins with a spoke along z, which serves as a navigator.
    """
    n_interleaves = -(-n_spokes // length)
    interleave, place = np.divmod(numbers, length)
    seed = ((place - starts_along_z) * n_interleaves + interleave + 1).clip(0)
    share = seed / ((length - starts_along_z) * n_interleaves)
    if centre_out:
        polar = np.pi / 2 * np.sqrt(2 * np.minimum(share, 1 - share).clip(0))
        polar = np.where(share > 0.5, np.pi - polar, polar)
    else:
        polar = np.pi / 2 * np.sqrt(share)
    return _on_sphere(np.cos(polar), seed * SMALL_GOLDEN_ANGLE)


def _on_sphere(height: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    ring = np.sqrt(1 - height**2)
    return np.stack([ring * np.cos(azimuth), ring * np.sin(azimuth), height], -1)
