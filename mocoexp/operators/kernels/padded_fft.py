"""The FFT of zero-padded images and its adjoint, skipping the lines that hold only zeros.

A 2D image is a 3D one with a single plane. Its spectrum is left as the passes produce it: one
slab for each frequency of the image's last axis; in a slab one row for each frequency of the
first axis; along a row the frequencies of the second axis, repeated beyond its end so that
stencils need not wrap. Because the FFT's matrix is symmetric, the adjoint is the same transform
between two conjugations: the adjoint here does the second, and expects conjugated spectra.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import prange

from mocoexp.operators.kernels.compiling import inlined, inner, scratch, share, threaded
from mocoexp.operators.kernels.fft import conjugator, fft, transpose
from mocoexp.operators.kernels.lanewise import load_up_to, store_up_to
from mocoexp.operators.kernels.simd import broadcast, fma, load, store, swap_pairs, twice


class Layout(NamedTuple):
    """A spectrum's shape. Pitches count floats, and are multiples of 16."""

    n_slabs: int
    n_rows: int
    n_columns: int
    row_pitch: int
    slab_pitch: int


@inlined
def _slot(voxel: int, n_voxels: int, size: int) -> int:
    """Where a voxel lies on the padded axis, whose index 0 is the image's centre."""
    return voxel - n_voxels // 2 + (size if voxel < n_voxels // 2 else 0)


@inlined
def _clear_padding(tile: np.ndarray, n_voxels: int, size: int) -> None:
    for slot in range(n_voxels - n_voxels // 2, size - n_voxels // 2):
        store(tile, 16 * slot, broadcast(0, 16))


@inlined
def _multiply(first: Any, second: Any) -> Any:
    """Complex products, lane by lane."""
    straight, crossed = first * second, first * swap_pairs(second)
    even = fma(conjugator(), 0.5, 0.5)
    return fma(straight - swap_pairs(straight), even, (crossed + swap_pairs(crossed)) * (1 - even))


@inlined
def _plane_scratch(layout: Layout, width: int) -> Any:
    """Two halves of a tile, then a plane transformed along one axis; its offset and pitch."""
    spare = max(16 * layout.n_slabs, 8 * layout.row_pitch)
    pitch = layout.row_pitch | 16  # an odd number of cache lines, which share no cache set
    return scratch(2 * spare + (width + 7) * pitch), spare, 2 * spare, pitch


@inner
def _planes_to_slabs(
    images: np.ndarray,
    factors: np.ndarray,
    spectra: np.ndarray,
    layout: Layout,
    column_roots: np.ndarray,
    slab_roots: np.ndarray,
    worker: int,
    n_workers: int,
) -> None:
    n_factors, depth, height, width = factors.shape
    work, spare, half_done, pitch = _plane_scratch(layout, width)
    start, end = share(len(images) * depth * n_factors, worker, n_workers)
    for task in range(start, end):
        frame, coil, plane = task // depth // n_factors, task // depth % n_factors, task % depth
        image = 2 * (frame * depth + plane) * height * width
        factor = 2 * (coil * depth + plane) * height * width
        for x in range(0, width, 8):
            for y in range(height):
                at, count = 2 * (y * width + x), 2 * (width - x)
                product = _multiply(
                    load_up_to(images, image + at, count),
                    load_up_to(factors, factor + at, count),
                )
                store(work, 16 * _slot(y, height, layout.n_columns), product)
            _clear_padding(work, height, layout.n_columns)
            done = fft(work, spare, column_roots)
            for column in range(layout.n_columns, layout.row_pitch // 2):
                at = done + 16 * column
                store(work, at, load(work, at - 16 * layout.n_columns, 16))
            for column in range(0, layout.row_pitch, 16):
                transpose(work, done + 8 * column, 16, half_done + x * pitch + column, pitch)
        row = (frame * n_factors + coil) * layout.n_slabs * layout.slab_pitch
        row += _slot(plane, depth, layout.n_rows) * layout.row_pitch
        for column in range(0, layout.row_pitch, 16):
            for x in range(width):
                value = load(work, half_done + x * pitch + column, 16)
                store(work, 16 * _slot(x, width, layout.n_slabs), value)
            _clear_padding(work, width, layout.n_slabs)
            done = fft(work, spare, slab_roots)
            for slab in range(layout.n_slabs):
                value = load(work, done + 16 * slab, 16)
                store(spectra, row + slab * layout.slab_pitch + column, value)


@inner
def _slabs_to_planes(
    images: np.ndarray,
    factors: np.ndarray,
    spectra: np.ndarray,
    layout: Layout,
    column_roots: np.ndarray,
    slab_roots: np.ndarray,
    worker: int,
    n_workers: int,
) -> None:
    n_factors, depth, height, width = factors.shape
    work, spare, half_done, pitch = _plane_scratch(layout, width)
    start, end = share(len(images) * depth, worker, n_workers)
    for task in range(start * n_factors, end * n_factors):
        frame, plane, coil = task // n_factors // depth, task // n_factors % depth, task % n_factors
        row = (frame * n_factors + coil) * layout.n_slabs * layout.slab_pitch
        row += _slot(plane, depth, layout.n_rows) * layout.row_pitch
        for column in range(0, layout.row_pitch, 16):
            for slab in range(layout.n_slabs):
                store(work, 16 * slab, load(spectra, row + slab * layout.slab_pitch + column, 16))
            done = fft(work, spare, slab_roots)
            for x in range(width):
                value = load(work, done + 16 * _slot(x, width, layout.n_slabs), 16)
                store(work, half_done + x * pitch + column, value)
        image = 2 * (frame * depth + plane) * height * width
        factor = 2 * (coil * depth + plane) * height * width
        for x in range(0, width, 8):
            for column in range(0, layout.row_pitch, 16):
                transpose(work, half_done + x * pitch + column, pitch, 8 * column, 16)
            for column in range(layout.row_pitch // 2 - 1, layout.n_columns - 1, -1):
                at = 16 * (column - layout.n_columns)
                store(work, at, load(work, at, 16) + load(work, 16 * column, 16))
            done = fft(work, spare, column_roots)
            for y in range(height):
                at, count = 2 * (y * width + x), 2 * (width - x)
                product = _multiply(
                    load(work, done + 16 * _slot(y, height, layout.n_columns), 16),
                    load_up_to(factors, factor + at, count),
                )
                so_far = load_up_to(images, image + at, count)
                store_up_to(images, image + at, count, fma(product, conjugator(), so_far))


@inner
def _transform_slabs(
    spectra: np.ndarray,
    layout: Layout,
    roots: np.ndarray,
    n_read: int,
    n_written: int,
    response: np.ndarray,
    worker: int,
    n_workers: int,
) -> None:
    size, pitch = layout.n_rows, layout.row_pitch
    work = scratch(32 * size)
    start, end = share(spectra.size // layout.slab_pitch, worker, n_workers)
    for slab in range(start, end):
        for column in range(0, pitch, 16):
            at = slab * layout.slab_pitch + column
            for row in range(n_read):
                slot = _slot(row, n_read, size)
                store(work, 16 * slot, load(spectra, at + slot * pitch, 16))
            _clear_padding(work, n_read, size)
            done = fft(work, 16 * size, roots)
            if response.size > 0:
                gains = (slab % (response.size * 2 // (size * pitch)) * size * pitch + column) // 2
                for row in range(size):
                    gain = twice(load(response, gains + row * pitch // 2, 8)) * conjugator()
                    store(work, 16 * row, load(work, done + 16 * row, 16) * gain)
                done = fft(work, 16 * size, roots)
            for row in range(n_written):
                slot = _slot(row, n_written, size)
                store(spectra, at + slot * pitch, load(work, done + 16 * slot, 16))


@threaded
def transform_planes(
    images: np.ndarray,
    factors: np.ndarray,
    spectra: np.ndarray,
    layout: Layout,
    column_roots: np.ndarray,
    slab_roots: np.ndarray,
    adjoint: bool,
    n_workers: int,
) -> None:
    """Transform the last two axes of each of images (B, ...) times each of factors (C, ...).

    The adjoint adds its sum over the factors to the images.
    """
    for index in prange(n_workers):
        worker = np.int64(index)
        if adjoint:
            _slabs_to_planes(
                images, factors, spectra, layout, column_roots, slab_roots, worker, n_workers
            )
        else:
            _planes_to_slabs(
                images, factors, spectra, layout, column_roots, slab_roots, worker, n_workers
            )


@threaded
def transform_slabs(
    spectra: np.ndarray,
    layout: Layout,
    roots: np.ndarray,
    n_read: int,
    n_written: int,
    response: np.ndarray,
    n_workers: int,
) -> None:
    """Transform the first axis in place, from the n_read to the n_written rows nearest row 0.

    With a real `response` (slabs, rows, row_pitch / 2): transform, filter, conjugate, transform.
    """
    for worker in prange(n_workers):
        _transform_slabs(
            spectra, layout, roots, n_read, n_written, response, np.int64(worker), n_workers
        )
