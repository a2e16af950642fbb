"""CPU kernels of the warp. `stencils` explains the table, the rows, the places and the taps.

images: (B or 1, X', Y', Z') complex64. A row of taps along the last axis is one vector.
"""

from typing import Any

import numpy as np
from numba import njit, prange
from numba.extending import overload

from mocoexp.operators.kernels.compiling import BARE, bare
from mocoexp.operators.kernels.lanewise import as_integer, at
from mocoexp.operators.kernels.simd import fma, fold, join, load, part, store, twice
from mocoexp.operators.kernels.stencils import (
    AXIS,
    FIRST_TAPS,
    LANES,
    PRODUCTS,
    SLOPES,
    TILE,
    add_to_rows,
    new_table,
    write_stencils,
)

# Neighbours scatter to overlapping, shifted rows, which the processor cannot forward from store
# to load. Visiting every eighth voxel gives the stores time to land.
_HOP = 8


def _load_taps(array: Any, offset: int, taps: Any) -> Any:
    """One row of complex taps."""


def _along_row(table: Any, offset: int, taps: Any) -> Any:
    """A voxel's weights or slopes along the last axis, laid out to multiply a row of taps."""


def _repeated(values: Any, offset: int, taps: Any) -> Any:
    """One complex value, once for each tap of a row."""


@overload(_load_taps, jit_options=BARE)
def _choose_load_taps(array, offset, taps):  # type: ignore[no-untyped-def]
    width = 2 * len(taps)
    return lambda array, offset, taps: load(array, offset, width)


@overload(_along_row, jit_options=BARE)
def _choose_along_row(table, offset, taps):  # type: ignore[no-untyped-def]
    width = len(taps)
    return lambda table, offset, taps: twice(load(table, offset, width))


@overload(_repeated, jit_options=BARE)
def _choose_repeated(values, offset, taps):  # type: ignore[no-untyped-def]
    width = 2 * len(taps)

    def repeated(values, offset, taps):  # type: ignore[no-untyped-def]
        pair = join(load(values, offset, 2), load(values, offset, 2))
        return part(join(pair, pair), 0, width)

    return repeated


@bare
def _stencil(table: Any, z: int, base: int, taps: Any) -> Any:
    """Where voxel z's first and last weights are in the table, and its first tap in the images."""
    tile, voxel = (z >> 4) * TILE, z & (LANES - 1)
    corner = base + 2 * as_integer(at(table, tile + FIRST_TAPS + voxel))
    return tile + voxel, tile + 2 * AXIS + len(taps) * voxel, corner


@bare
def _strides(images: Any, item: int) -> Any:
    line = 2 * images.shape[3]
    plane = line * images.shape[2]
    return min(item, len(images) - 1) * images.shape[1] * plane, plane, line


@bare
def _pull_plane(
    images: Any, first: int, line: int, table: Any, weights: int, taps: Any, middle_taps: Any
) -> Any:
    """One plane's rows of taps, summed along the middle axis."""
    value = _load_taps(images, first, taps) * at(table, weights)
    for b in range(1, len(middle_taps)):
        row = _load_taps(images, first + b * line, taps)
        value = fma(row, at(table, weights + b * LANES), value)
    return value


@bare
def _pull_row(
    out: Any, target: int, table: Any, images: Any, item: int, taps: Any, middle_taps: Any
) -> None:
    base, plane, line = _strides(images, item)
    for z in range(out.shape[3]):
        entry, last, corner = _stencil(table, z, base, taps)
        value = _pull_plane(images, corner, line, table, entry + AXIS, taps, middle_taps)
        value = value * at(table, entry)
        for a in range(1, len(taps)):
            first = corner + a * plane
            sums = _pull_plane(images, first, line, table, entry + AXIS, taps, middle_taps)
            value = fma(sums, at(table, entry + a * LANES), value)
        store(out, target + 2 * z, fold(value * _along_row(table, last, taps), 2))


@bare
def _scatter_row(
    values: Any, source: int, table: Any, images: Any, item: int, taps: Any, middle_taps: Any
) -> None:
    base, plane, line = _strides(images, item)
    for phase in range(_HOP):
        for z in range(phase, values.shape[3], _HOP):
            entry, last, corner = _stencil(table, z, base, taps)
            value = _repeated(values, source + 2 * z, taps) * _along_row(table, last, taps)
            # Read before the stores, which the compiler must assume could change the table.
            along_x = (
                at(table, entry),
                at(table, entry + LANES),
                at(table, entry + 2 * LANES),
                at(table, entry + 3 * LANES),
            )
            for b in range(len(middle_taps)):
                share = value * at(table, entry + AXIS + b * LANES)
                for a in range(len(taps)):
                    target = corner + a * plane + b * line
                    store(images, target, fma(share, along_x[a], _load_taps(images, target, taps)))


@bare
def _differentiate_row(
    values: Any, source: int, table: Any, images: Any, item: int, taps: Any, middle_taps: Any
) -> None:
    """Write the products whose sum is Re(conj(value) * the image's slope) along each axis."""
    base, plane, line = _strides(images, item)
    for z in range(values.shape[3]):
        entry, last, corner = _stencil(table, z, base, taps)
        middle = entry + AXIS
        sums = _pull_plane(images, corner, line, table, middle, taps, middle_taps)
        tilt = _pull_plane(images, corner, line, table, middle + SLOPES, taps, middle_taps)
        along_x = sums * at(table, entry + SLOPES)
        along_y, along_z = tilt * at(table, entry), sums * at(table, entry)
        for a in range(1, len(taps)):
            first, weight = corner + a * plane, at(table, entry + a * LANES)
            sums = _pull_plane(images, first, line, table, middle, taps, middle_taps)
            tilt = _pull_plane(images, first, line, table, middle + SLOPES, taps, middle_taps)
            along_x = fma(sums, at(table, entry + SLOPES + a * LANES), along_x)
            along_y, along_z = fma(tilt, weight, along_y), fma(sums, weight, along_z)
        value = _repeated(values, source + 2 * z, taps)
        weighted = value * _along_row(table, last, taps)
        sloped = value * _along_row(table, last + SLOPES, taps)
        products = (z >> 4) * TILE + PRODUCTS + 2 * len(taps) * (z & (LANES - 1))
        store(table, products, along_x * weighted)
        if len(middle_taps) > 1:
            store(table, products + AXIS, along_y * weighted)
        store(table, products + 2 * AXIS, along_z * sloped)


@njit
def _pull_slab(
    images: Any, rows: Any, places: Any, out: Any, planes: Any, taps: Any, middle_taps: Any
) -> None:
    table = new_table(rows)
    n_items, n_x, n_y, n_z = out.shape
    for item in range(n_items):
        for x in range(planes[0], planes[1]):
            for y in range(n_y):
                where = (min(item, len(rows) - 1), x, y)
                write_stencils(table, rows, places, images.shape, where, taps, False)
                target = 2 * ((item * n_x + x) * n_y + y) * n_z
                _pull_row(out, target, table, images, item, taps, middle_taps)


@njit
def _push_slab(
    values: Any,
    images: Any,
    rows: Any,
    places: Any,
    gradients: Any,
    planes: Any,
    shift: int,
    taps: Any,
    middle_taps: Any,
) -> None:
    table = new_table(rows)
    to_images, to_rows = gradients
    n_items, n_x, n_y, n_z = values.shape
    for item in range(n_items):
        for x in range(planes[0], planes[1]):
            for y in range(n_y):
                where = (min(item, len(rows) - 1), x, y)
                write_stencils(table, rows, places, images.shape, where, taps, len(to_rows) > 0)
                source = 2 * ((item * n_x + x) * n_y + y) * n_z
                if len(to_images):
                    _scatter_row(values, source, table, to_images, item, taps, middle_taps)
                if len(to_rows):
                    _differentiate_row(values, source, table, images, item, taps, middle_taps)
                    add_to_rows(table, rows, places, images.shape, where, taps, to_rows, shift)


@njit(cache=True, parallel=True)
def pull(
    images: Any, rows: Any, places: Any, out: Any, bounds: Any, taps: Any, middle_taps: Any
) -> None:
    """Fill `out` (B, X, Y, Z). Each thread takes the planes between two neighbouring `bounds`."""
    for slab in prange(len(bounds) - 1):
        planes = bounds[slab], bounds[slab + 1]
        _pull_slab(images, rows, places, out, planes, taps, middle_taps)


@njit(cache=True, parallel=True)
def push(
    values: Any,
    images: Any,
    rows: Any,
    places: Any,
    to_images: Any,
    to_rows: Any,
    bounds: Any,
    taps: Any,
    middle_taps: Any,
) -> None:
    """Add the gradients of `pull` for output gradients `values`; an empty array is left out.

    Even slabs run together, then odd ones: the caller sees to it that they reach different planes
    of `to_images`. Slab s adds to `to_rows` 2 s planes further on, so that no two slabs meet there.
    """
    for parity in range(2):
        for pair in prange((len(bounds) - parity) // 2):
            slab: Any = 2 * np.intp(pair) + parity
            gradients, planes = (to_images, to_rows), (bounds[slab], bounds[slab + 1])
            _push_slab(values, images, rows, places, gradients, planes, 2 * slab, taps, middle_taps)
