"""Where things are measured: the body, boxes given in millimetres, and the diaphragm."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import ndimage

from mocoexp.analysis.views import SUPERIOR, patient_axes
from mocoexp.data.geometry import Geometry
from mocoexp.errors import InputError

Box = tuple[slice, ...]
Region = tuple[tuple[float, ...], tuple[float, ...]]


@dataclass(frozen=True)
class Diaphragm:
    """A box across the edge of lung and liver; `sign` is 1 when the liver has the higher index."""

    box: Box
    axis: int
    sign: int

    def window(self, magnitude: np.ndarray) -> np.ndarray:
        """(along, lines): up to 8 lines a side through the box, each running from lung to liver."""
        inside = np.moveaxis(magnitude[self.box], self.axis, 0)[:: self.sign]
        lines = pool(inside, [len(inside), *(min(n, 8) for n in inside.shape[1:])])
        return lines.reshape(len(lines), -1)


def body_mask(magnitude: np.ndarray, white: float) -> np.ndarray:
    """Tissue above a tenth of `white`, with the lungs and all else that it encloses."""
    mask = ndimage.binary_fill_holes(magnitude > 0.1 * white)
    return mask if mask.any() else ~mask


def pool(values: np.ndarray, matrix: Sequence[int]) -> np.ndarray:
    """The means of a 2D or 3D array over the cells of a coarser grid."""
    tensor = torch.from_numpy(np.array(values, np.float32))[None, None]
    return torch.nn.functional.interpolate(tensor, tuple(matrix), mode="area")[0, 0].numpy()


def parse_regions(regions: Mapping[str, Any] | None, n_axes: int) -> dict[str, Region]:
    """The config's {name: {centre: [...], size: [...]}}, checked."""
    cure = (
        f"Write +analysis.regions.NAME='{{centre:{[0] * n_axes},size:{[20] * n_axes}}}', "
        "in mm from the centre voxel along the image axes."
    )
    if not isinstance(regions or {}, Mapping):
        raise InputError(f"analysis.regions is {regions!r}, which names no boxes. {cure}")
    parsed = {}
    for name, box in (regions or {}).items():
        try:
            centre, size = (
                np.broadcast_to(np.array(box[key], float), n_axes) for key in ("centre", "size")
            )
            if len(box) != 2 or not np.isfinite([centre, size]).all() or size.min() <= 0:
                raise ValueError
        except (KeyError, IndexError, TypeError, ValueError):
            raise InputError(
                f"analysis.regions.{name} is {box}, no {n_axes}D box. {cure}"
            ) from None
        parsed[str(name)] = (tuple(centre.tolist()), tuple(size.tolist()))
    return parsed


def place(region: Region, matrix: Sequence[int], voxel_mm: Sequence[float]) -> Box | None:
    """The voxels whose centres lie in a region, or the nearest one; None outside the image."""
    box = []
    for centre, size, n, mm in zip(*region, matrix, voxel_mm, strict=True):
        middle, half = n // 2 + centre / mm, max(size / mm, 1) / 2
        start, stop = (int(np.clip(np.ceil(edge), 0, n)) for edge in (middle - half, middle + half))
        if start >= stop:
            return None
        box.append(slice(start, stop))
    return tuple(box)


def orient_diaphragm(box: Box, mean: np.ndarray, geometry: Geometry) -> Diaphragm:
    """Along head to foot where that is known; else along the box's longest side, dark to bright."""
    if SUPERIOR in (along := patient_axes(geometry)):
        return Diaphragm(box, along[SUPERIOR][0], -along[SUPERIOR][1])
    axis = int(np.argmax(np.multiply(mean[box].shape, geometry.voxel_mm or 1.0)))
    profile = Diaphragm(box, axis, 1).window(mean).mean(1)
    rise = profile @ np.linspace(-1, 1, len(profile))
    return Diaphragm(box, axis, 1 if rise >= 0 else -1)


def find_diaphragm(pairs: np.ndarray, body: np.ndarray, geometry: Geometry) -> Diaphragm | None:
    """The broad edge deep in the body that moves most; None when nothing there moves.

    pairs: (pairs, 2, *coarse), magnitudes about half a breath apart on any grid.
    """
    matrix, coarse = np.array(geometry.matrix), pairs.shape[2:]
    extent = matrix * np.array(geometry.voxel_mm or 1.0)
    # Lengths are in twentieths of the field of view's longest side: about 16 mm in an adult.
    unit = extent.max() / 20 * np.array(coarse) / extent
    inside = pool(body, coarse) > 0.5
    if not inside.any():
        return None
    depth = ndimage.distance_transform_edt(np.pad(inside, 1), 1 / unit)[(slice(1, -1),) * len(unit)]
    interior = depth > min(2.2, 0.6 * depth.max())
    # Bright blood has sharper edges than the liver, so all that outshines common tissue is dimmed.
    pairs = np.minimum(pairs, np.percentile(pairs[..., inside], 60))
    # A moving vessel leaves a gain beside a loss, which smoothing cancels; a broad edge does not.
    changes = [ndimage.gaussian_filter((one - other) * interior, unit) for one, other in pairs]
    moving, mean = np.abs(changes).mean(0) * interior, pairs.mean((0, 1))

    ways = [(axis, sign) for axis in range(len(matrix)) for sign in (1, -1)]
    if SUPERIOR in (along := patient_axes(geometry)):
        ways = [(along[SUPERIOR][0], -along[SUPERIOR][1])]
    best, found = 0.0, None
    for axis, sign in ways:
        order = [int(other == axis) for other in range(len(matrix))]
        score = moving * sign * unit[axis] * ndimage.gaussian_filter(mean, 1.2 * unit, order)
        if score.max() > best:
            best, peak = score.max(), np.array(np.unravel_index(score.argmax(), coarse))
            centre = (peak + 0.5) * matrix / coarse - 0.5 - matrix // 2
            size = np.where(order, 4.5, 1.4) * unit * matrix / coarse
            box = place((tuple(centre), tuple(size)), geometry.matrix, [1] * len(matrix))
            found = Diaphragm(box, axis, sign) if box else None
    return found
