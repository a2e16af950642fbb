"""Finding the lungs: the large dark spaces that the body encloses."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from mocoexp.analysis.views import white_level

# A lung is at least this fraction of the body, and of the larger lung.
MIN_OF_BODY = 0.02
MIN_OF_LARGEST = 0.15
# Vessels up to this fraction of the field of view's longest side are lung; about 17 mm in an adult.
VESSEL_WIDTH = 0.05
MIN_SIDE = 8
# Lung is darker than this fraction of the way from its own signal to that of the tissue around it.
# Half way would take in the ribs.
LEVEL = 0.3
# Air is darker than this fraction of the lung's signal.
AIR = 0.5
# What the lungs surround is a nodule up to this fraction of their volume, and else the heart.
LARGEST_NODULE = 0.03


def find_lungs(magnitude: np.ndarray) -> np.ndarray | None:
    """The fraction of each voxel that is lung, its vessels included; None if there are no lungs."""
    if min(magnitude.shape) < MIN_SIDE or not magnitude.any():
        return None
    tissue = float(np.median(magnitude[magnitude > 0.2 * white_level(magnitude)]))
    body = _enclosed(ndimage.maximum_filter(magnitude, 2) > 0.4 * tissue)
    # The skin is as dark as the lung's edge, and is kept out.
    interior = ndimage.binary_erosion(body, iterations=2, border_value=1)
    width = max(2, round(VESSEL_WIDTH * max(magnitude.shape)))
    without_vessels = ndimage.grey_opening(magnitude, width)
    dark, bright = 0.0, 0.8 * tissue
    for level in (0.5, LEVEL, LEVEL):
        threshold = dark + level * (bright - dark)
        is_dark = interior & (magnitude < threshold)
        # Vessels cut a slice of lung into pieces: they are thin, and have lung on both sides.
        # The walls of the stomach and the trachea are thin too, but have air on one side.
        near_air = find_air(magnitude, dark)
        between = ndimage.binary_closing(is_dark & ~near_air, iterations=width // 2 + 1)
        is_vessel = between & (without_vessels < threshold) & ~near_air
        lungs = _large_parts(is_dark | is_vessel, body.sum())
        if not lungs.any():
            return None
        beside = ndimage.binary_dilation(lungs)
        around = ndimage.binary_dilation(beside) & ~beside
        if not around.any():
            return None
        dark, bright = np.median(magnitude[lungs]), np.median(magnitude[around])
    if bright < 1.5 * dark or bright == 0:
        return None
    holes, _ = ndimage.label(ndimage.binary_fill_holes(lungs) & ~lungs)
    lungs |= (holes > 0) & (np.bincount(holes.ravel()) < LARGEST_NODULE * lungs.sum())[holes]
    # A voxel on the edge is part lung, by how dark it is.
    fraction = ((bright - magnitude) / (bright - dark)).clip(0, 1) * ndimage.binary_dilation(lungs)
    fraction[ndimage.binary_erosion(lungs)] = 1
    return fraction.astype(np.float32)


def find_air(magnitude: np.ndarray, lung_signal: float) -> np.ndarray:
    """Spaces that are much darker still than lung, such as the trachea, with their walls."""
    air = ndimage.binary_opening(magnitude < AIR * lung_signal, np.ones([2] * magnitude.ndim))
    return ndimage.binary_dilation(air, iterations=2)


def _enclosed(tissue: np.ndarray) -> np.ndarray:
    """Tissue and all that it surrounds. In 3D one slice will do, as the airways lead outside."""
    if tissue.ndim == 2:
        return ndimage.binary_fill_holes(tissue)
    cross = ndimage.generate_binary_structure(2, 1)
    within_slices = [np.expand_dims(cross, axis) for axis in range(3)]
    return np.any([ndimage.binary_fill_holes(tissue, plane) for plane in within_slices], 0)


def _large_parts(dark: np.ndarray, body_voxels: int) -> np.ndarray:
    """Without ribs and bowel gas, which are small, and at most thinly joined to the lungs."""
    labels, _ = ndimage.label(ndimage.binary_opening(dark))
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    is_large = sizes > max(MIN_OF_BODY * body_voxels, MIN_OF_LARGEST * sizes.max())
    return ndimage.binary_dilation(is_large[labels]) & dark
