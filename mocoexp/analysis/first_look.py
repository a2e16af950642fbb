"""A first look at a scan, quick enough to come before any run."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from mocoexp.analysis.views import montage, planes, to_grey
from mocoexp.data.atomic import atomic_path
from mocoexp.data.geometry import Geometry
from mocoexp.data.readers.common.signal import slabs
from mocoexp.data.readers.inference.components import some_readouts
from mocoexp.data.scan import Scan
from mocoexp.operators.sense.reference import ReferenceNufft

MAX_SIDE = {2: 512, 3: 96}
MAX_KSPACE_VALUES = 2**25
N_DRAWN_READOUTS = 40
CAPTION_HEIGHT = 22
MIN_SIDE = 300


def quick_gridding(scan: Scan) -> np.ndarray:
    """Root-sum-of-squares of the gridded coils. A large scan gives a coarser, earlier part."""
    shrink = min(1, MAX_SIDE[len(scan.matrix)] / max(scan.matrix))
    matrix = np.maximum(2, np.rint(shrink * np.array(scan.matrix))).astype(int)
    parts, n_values = [], 0
    for start, stop in slabs(scan.kspace):
        points = scan.trajectory[start:stop]
        inside = np.all(np.abs(points) <= matrix / 2 + 1e-3, -1)
        given = (
            np.ones(inside.shape, np.float32) if scan.weights is None else scan.weights[start:stop]
        )
        inside &= given > 0
        parts.append((points[inside], given[inside], scan.kspace.read(start, stop)[:, inside].T))
        if (n_values := n_values + parts[-1][2].size) > MAX_KSPACE_VALUES:
            break
    points, weights, kspace = (np.concatenate(part) for part in zip(*parts, strict=True))
    power = np.zeros(matrix, np.float32)
    if len(points) == 0:
        return power
    nufft = ReferenceNufft(matrix.tolist(), tolerance=1e-3).locate(points)
    if scan.weights is None or scan.weights_are_marks:
        weights = _rough_weights(nufft, len(points), matrix)
    for coil in kspace.T:
        power += np.abs(nufft.adjoint(coil * (weights / weights.sum()))) ** 2
    return np.sqrt(power)


def write_first_look(path: Path, scan: Scan) -> None:
    """A PNG of the gridded image above some readouts, seen along the same axes."""
    image = quick_gridding(scan)
    geometry = Geometry(scan.matrix, 1, scan.voxel_mm, directions=scan.directions)
    side = max(*image.shape, MIN_SIDE)
    grey = to_grey(montage(image, geometry, side))
    views = [plane.axes for plane in planes(geometry)]
    below = len(grey) + 2 * CAPTION_HEIGHT
    page = Image.new("RGB", (side * len(views), below + side))
    page.paste(Image.fromarray(grey), ((page.width - grey.shape[1]) // 2, CAPTION_HEIGHT))
    draw = ImageDraw.Draw(page)
    draw.text((4, 4), f"gridded at {' x '.join(map(str, image.shape))}", "white")
    rows = some_readouts(len(scan.trajectory))
    rows = rows[:: math.ceil(len(rows) / N_DRAWN_READOUTS)]
    for index, (down, across) in enumerate(views):
        draw.text(
            (index * side + 4, below - 16), f"k{down} down, k{across} across; box: matrix", "white"
        )
        centre = np.array([index * side, below]) + side / 2
        edge = np.array([scan.matrix[across], scan.matrix[down]]) / 2
        readouts = scan.trajectory[rows][..., [across, down]]
        scale = 0.47 * side / max(edge.max(), np.abs(readouts).max())
        draw.rectangle([*(centre - scale * edge), *(centre + scale * edge)], outline="grey")
        for row, points in zip(rows, readouts, strict=True):
            late = int(255 * row / len(scan.trajectory))  # from blue to orange over the scan
            draw.line((centre + scale * points).ravel().tolist(), (late, 160, 255 - late))
    with atomic_path(path) as temporary:
        page.save(temporary, "PNG")


def _rough_weights(nufft: ReferenceNufft, n_points: int, matrix: np.ndarray) -> np.ndarray:
    """One over the density, smoothed by a kernel that is never negative: a triangle's transform."""
    window = np.ones((), np.float32)
    for n in matrix:
        window = window[..., None] * (1 - np.abs(np.arange(n) - n // 2) / (n / 2)).astype("f4")
    weights = np.ones(n_points, np.float32)
    for _ in range(3):
        density = np.abs(nufft.forward(window * nufft.adjoint(weights.astype(np.complex64))))
        weights /= np.maximum(density, 1e-6 * density.max())
    return weights
