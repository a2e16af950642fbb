"""The taps and weights of one output row of a warp, worked out LANES voxels at a time.

A voxel's window of taps is slid to lie inside the image, and each tap's weight is the spline at
its true distance. So zeros outside the image need neither padding nor branches.

Everything is 3D: a 2D problem has a middle axis of one voxel. `taps` is a tuple whose length, 2
or 4, is compiled in; so is `middle_taps`, which has length 1 in 2D.

rows: (B or 1, D, gx, gy, Z padded to LANES) fields, already interpolated along the last axis.
places: (3, 2, longest axis + LANES): for each output index along an axis, its index in the image
    and its index in the fields' grid.
table: a tile for every LANES voxels. For each axis a tile has four vectors of weights, four of
    slopes, and room for the products that make the field's gradient; then come the flat indices
    of the first taps. Along the last axis, each voxel's taps lie together.
"""

from typing import Any

import numpy as np
from numba import njit
from numba.extending import overload

from mocoexp.operators.kernels.compiling import BARE, bare
from mocoexp.operators.kernels.lanewise import (
    LANES,
    add_pairs,
    append_index,
    floor,
    interleave,
    where_less,
)
from mocoexp.operators.kernels.simd import broadcast, fma, load, store

SLOPES, PRODUCTS, AXIS = 4 * LANES, 8 * LANES, 16 * LANES
FIRST_TAPS = 3 * AXIS
TILE = FIRST_TAPS + LANES


@njit
def new_table(rows: Any) -> Any:
    """The flat middle axis of a 2D problem keeps the one tap of weight 1 that it gets here."""
    table = np.empty(rows.shape[4] // LANES * TILE, np.float32)
    for offset in range(0, len(table), LANES):
        store(table, offset, broadcast(offset % TILE == AXIS, LANES))
    return table


@bare
def _control_rows(rows: Any, places: Any, x: int, y: int) -> Any:
    """The offset of a row's first control row, the steps to the others, and their shares."""
    _, _, n_x, n_y, length = rows.shape
    along_x, along_y = places[0, 1, x], places[1, 1, y]
    low_x, low_y = int(along_x), int(along_y)
    step_x = n_y * length if low_x + 1 < n_x else 0
    step_y = length if low_y + 1 < n_y else 0
    shares = np.float32(along_x - low_x), np.float32(along_y - low_y)
    return (low_x * n_y + low_y) * length, step_x, step_y, shares[0], shares[1]


@bare
def _write_axis(table: Any, offset: int, index: Any, size: int, taps: Any, slopes: bool) -> Any:
    """Write the weights and slopes around LANES voxel indices, and return their first taps."""
    start = floor(index) - (len(taps) // 2 - 1)
    start = where_less(0, start, start, 0)
    start = where_less(start, size - len(taps), start, size - len(taps))
    for tap in range(len(taps)):
        signed = index - start - tap
        sign = where_less(signed, 0, 1, -1)
        near = fma(signed, sign, 1)
        if len(taps) == 2:
            weight = where_less(near, 0, 0, near)
            # On a voxel, the slope is that of the interval to its right.
            slope = where_less(signed, -1, 0, where_less(signed, 1, sign, 0))
        else:
            far = where_less(near, -1, 0, near + 1)
            near = where_less(near, 0, 0, near)
            outer, inner = far * far, near * near * 4
            weight = (outer * far - inner * near) * (1 / 6)
            slope = (outer - inner) * (sign * 0.5)
        store(table, offset + tap * LANES, weight)
        if slopes:
            store(table, offset + SLOPES + tap * LANES, slope)
    return start


@bare
def _group_by_voxel(table: Any, offset: int, taps: Any) -> None:
    first, second = load(table, offset, LANES), load(table, offset + LANES, LANES)
    if len(taps) == 2:
        store(table, offset, interleave(first, second))
    else:
        even = interleave(first, load(table, offset + 2 * LANES, LANES))
        odd = interleave(second, load(table, offset + 3 * LANES, LANES))
        store(table, offset, interleave(even, odd))


@bare
def write_stencils(
    table: Any, rows: Any, places: Any, shape: Any, where: Any, taps: Any, slopes: bool
) -> None:
    """Fill the table for the output row `where` = (item, x, y) of images of this (B, ...) shape."""
    item, x, y = where
    _, n_axes, n_x, n_y, length = rows.shape
    first, step_x, step_y, share_x, share_y = _control_rows(rows, places, x, y)
    for component in range(n_axes):
        axis = component if n_axes == 3 else 2 * component
        size = shape[1] if axis == 0 else shape[2] if axis == 1 else shape[3]
        for z in range(0, length, LANES):
            source = first + (item * n_axes + component) * n_x * n_y * length + z
            low = load(rows, source, LANES)
            low = fma(load(rows, source + step_y, LANES) - low, share_y, low)
            high = load(rows, source + step_x, LANES)
            high = fma(load(rows, source + step_x + step_y, LANES) - high, share_y, high)
            if axis == 2:
                rest = load(places, 4 * places.shape[2] + z, LANES)
            else:
                rest = broadcast(places[axis, 0, y if axis else x], LANES)
            index = fma(fma(high - low, share_x, low), size, rest)
            tile = z // LANES * TILE
            start = _write_axis(table, tile + axis * AXIS, index, size, taps, slopes)
            flat = load(table, tile + FIRST_TAPS, LANES) if axis else broadcast(0, LANES)
            store(table, tile + FIRST_TAPS, append_index(flat, size, start))
    for tile in range(0, length // LANES * TILE, TILE):
        _group_by_voxel(table, tile + 2 * AXIS, taps)
        if slopes:
            _group_by_voxel(table, tile + 2 * AXIS + SLOPES, taps)


def _voxel_sums(table: Any, offset: int, taps: Any) -> Any:
    """For each of LANES voxels, the sum of its 2 * len(taps) products."""


@overload(_voxel_sums, jit_options=BARE)
def _choose_voxel_sums(table, offset, taps):  # type: ignore[no-untyped-def]
    if len(taps) == 2:
        return lambda table, offset, taps: add_pairs(add_pairs(load(table, offset, 64)))
    return lambda table, offset, taps: add_pairs(add_pairs(add_pairs(load(table, offset, 128))))


@bare
def add_to_rows(
    table: Any, rows: Any, places: Any, shape: Any, where: Any, taps: Any, gradient: Any, shift: int
) -> None:
    """Spread the table's products over the control rows, `shift` planes further in `gradient`."""
    item, x, y = where
    _, n_axes, _, n_y, length = rows.shape
    first, step_x, step_y, share_x, share_y = _control_rows(rows, places, x, y)
    for component in range(n_axes):
        axis = component if n_axes == 3 else 2 * component
        size = shape[1] if axis == 0 else shape[2] if axis == 1 else shape[3]
        target = first + ((item * n_axes + component) * gradient.shape[2] + shift) * n_y * length
        for z in range(0, length, LANES):
            slope = _voxel_sums(table, z // LANES * TILE + axis * AXIS + PRODUCTS, taps) * size
            for step, part in ((0, slope - slope * share_x), (step_x, slope * share_x)):
                low, high = target + z + step, target + z + step + step_y
                store(gradient, low, load(gradient, low, LANES) + (part - part * share_y))
                store(gradient, high, fma(part, share_y, load(gradient, high, LANES)))
