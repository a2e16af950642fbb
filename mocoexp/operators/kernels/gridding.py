"""Interpolation between samples and the spectra of `padded_fft`, one spectrum a coil.

corners (B or 1, M, 3) and weights (B or 1, M, 3, 4) give each sample's first grid point and its
taps, along slabs, rows and columns. In the adjoint each worker owns whole slabs and visits the
samples in order, so the result does not depend on the number of threads.
"""

import numpy as np
from numba import prange

from mocoexp.operators.kernels.compiling import inlined, inner, serial, share, threaded
from mocoexp.operators.kernels.padded_fft import Layout
from mocoexp.operators.kernels.simd import broadcast, fma, fold, load, pack, store, twice


@serial
def locate(
    trajectory: np.ndarray,
    axes: np.ndarray,
    tables: np.ndarray,
    corners: np.ndarray,
    weights: np.ndarray,
) -> bool:
    """Fill corners and weights; False if a coordinate is not finite.

    trajectory: (B, M, D). axes: (D, 4), each image axis's place among slabs, rows and columns,
    its grid size, grid steps per cycle, and the points that a stencil reaches back.
    """
    n_steps = tables.shape[1] - 1
    for axis in range(len(axes)):
        place, size, ratio, back = int(axes[axis, 0]), axes[axis, 1], axes[axis, 2], axes[axis, 3]
        for frame in range(trajectory.shape[0]):
            for sample in range(trajectory.shape[1]):
                position = trajectory[frame, sample, axis] * ratio - back
                if not np.isfinite(position):
                    return False
                position -= size * np.floor(position * (1 / size))
                position = position if 0 <= position < size else 0.0
                corner = int(position)
                step = (position - corner) * n_steps
                row = 4 * (axis * (n_steps + 1) + int(step))
                low, high = load(tables, row, 4), load(tables, row + 4, 4)
                at = 4 * (3 * (frame * trajectory.shape[1] + sample) + place)
                store(weights, at, fma(high - low, step - int(step), low))
                corners[frame, sample, place] = corner
    return True


@inlined
def following(index: int, size: int) -> int:
    return index + 1 if index + 1 < size else 0


@inner
def claim_slabs(
    spectra: np.ndarray,
    spectrum: int,
    layout: Layout,
    corners: np.ndarray,
    reach: int,
    owner: int,
    n_owners: int,
) -> tuple[int, int]:
    """Clear and return one owner's range of slabs; the ranges bear about equal work."""
    first, end = 0, layout.n_slabs
    if n_owners > 1:
        counts = np.zeros(layout.n_slabs, np.int64)
        for sample in range(len(corners)):
            counts[(corners[sample, 0] + reach // 2) % layout.n_slabs] += 1
        end, before = 0, 0
        for count in counts:
            slab_owner = min(before * n_owners // max(len(corners), 1), n_owners - 1)
            first, end = first + int(slab_owner < owner), end + int(slab_owner <= owner)
            before += int(count)
    for at in range(first * layout.slab_pitch, end * layout.slab_pitch, 16):
        store(spectra, spectrum + at, broadcast(0, 16))
    return first, end


@inner
def _interpolate(
    spectra: np.ndarray,
    spectrum: int,
    layout: Layout,
    corners: np.ndarray,
    weights: np.ndarray,
    samples: np.ndarray,
    start: int,
    end: int,
) -> None:
    for sample in range(np.uint64(start), np.uint64(end)):
        slab, row_0 = np.int64(corners[sample, 0]), np.int64(corners[sample, 1])
        row_1 = following(row_0, layout.n_rows)
        row_2 = following(row_1, layout.n_rows)
        row_3 = following(row_2, layout.n_rows)
        taps, summed = weights[sample], broadcast(0, 8)
        for tap in range(4):
            at = spectrum + slab * layout.slab_pitch + 2 * corners[sample, 2]
            value = load(spectra, at + row_0 * layout.row_pitch, 8)
            if layout.n_rows > 1:
                value = value * taps[1, 0]
                value = fma(load(spectra, at + row_1 * layout.row_pitch, 8), taps[1, 1], value)
                value = fma(load(spectra, at + row_2 * layout.row_pitch, 8), taps[1, 2], value)
                value = fma(load(spectra, at + row_3 * layout.row_pitch, 8), taps[1, 3], value)
            summed = fma(value, taps[0, tap], summed)
            slab = following(slab, layout.n_slabs)
        store(samples, 2 * sample, fold(summed * twice(load(taps, 8, 4)), 2))


@inner
def _spread(
    spectra: np.ndarray,
    spectrum: int,
    layout: Layout,
    corners: np.ndarray,
    weights: np.ndarray,
    samples: np.ndarray,
    owner: int,
    n_owners: int,
) -> None:
    first, end = claim_slabs(spectra, spectrum, layout, corners, 4, owner, n_owners)
    for sample in range(len(samples)):
        real, imaginary = samples[sample].real, -samples[sample].imag
        value = pack((real, imaginary, real, imaginary, real, imaginary, real, imaginary))
        value *= twice(load(weights, 12 * sample + 8, 4))
        slab = np.int64(corners[sample, 0])
        for tap in range(4):
            if first <= slab < end:
                start = spectrum + slab * layout.slab_pitch + 2 * corners[sample, 2]
                scaled = value * weights[sample, 0, tap]
                if layout.n_rows == 1:
                    store(spectra, start, load(spectra, start, 8) + scaled)
                else:
                    row = np.int64(corners[sample, 1])
                    for row_tap in range(4):
                        at = start + row * layout.row_pitch
                        weight = weights[sample, 1, row_tap]
                        store(spectra, at, fma(scaled, weight, load(spectra, at, 8)))
                        row = following(row, layout.n_rows)
            slab = following(slab, layout.n_slabs)


@inner
def _work(
    spectra: np.ndarray,
    layout: Layout,
    corners: np.ndarray,
    weights: np.ndarray,
    kspace: np.ndarray,
    first_coil: int,
    adjoint: bool,
    worker: int,
    n_workers: int,
) -> None:
    size = layout.n_slabs * layout.slab_pitch
    n_spectra = spectra.size // size
    n_coils, n_parts = n_spectra // len(kspace), -(-n_workers // n_spectra)
    first_task, end_task = share(n_spectra * n_parts, worker, n_workers)
    for task in range(first_task, end_task):
        index, piece = task // n_parts, task % n_parts
        frame = index // n_coils
        samples, points = kspace[frame, first_coil + index % n_coils], frame % len(corners)
        shared = spectra, index * size, layout, corners[points], weights[points], samples
        if adjoint:
            _spread(*shared, piece, n_parts)
        else:
            start, end = share(len(samples), piece, n_parts)
            _interpolate(*shared, start, end)


@threaded
def exchange(
    spectra: np.ndarray,
    layout: Layout,
    corners: np.ndarray,
    weights: np.ndarray,
    kspace: np.ndarray,
    first_coil: int,
    adjoint: bool,
    n_workers: int,
) -> None:
    """Fill some coils of kspace (B, C, M) from their spectra, or the conjugate spectra from it."""
    for index in prange(n_workers):
        worker = np.int64(index)
        _work(spectra, layout, corners, weights, kspace, first_coil, adjoint, worker, n_workers)
