"""All coils' samples from one spectrum: the core of the one-FFT SENSE operator.

A map that is a Fourier series on the oversampled grid convolves the spectrum with its
coefficients. Around each sample, three four-tap filters leave a patch with one value for each
term, and a small matrix turns the patch into the coils' samples. Four samples share each pass
over that matrix. Corners and weights are those of `gridding`; terms count along slabs, rows and
columns. Vectors may run past the end of a row or patch, into room that is left for them.
"""

from typing import Any

import numpy as np
from numba import prange

from mocoexp.operators.kernels.compiling import inlined, inner, scratch, share, threaded
from mocoexp.operators.kernels.gridding import claim_slabs, following
from mocoexp.operators.kernels.padded_fft import Layout
from mocoexp.operators.kernels.simd import (
    broadcast,
    fma,
    fold,
    join,
    lane,
    load,
    load_first,
    part,
    store,
    swap_pairs,
)
from mocoexp.operators.kernels.vectors import NATIVE

Terms = tuple[int, int, int]
# Each of four samples sums in two of the processor's own vectors. More would not stay in registers.
TILE = 2 * NATIVE
# So many floats of four patches stay in the first cache while all the coils pass over them.
MOST_RUN = 1024
_SIGNS = np.tile(np.array([1, -1], np.float32), NATIVE // 2)


def mixing_matrices(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients (C, *terms) as (pieces, C, floats), for the forward and the adjoint kernel."""
    flat = coefficients.reshape(len(coefficients), -1).astype(np.complex64)

    def in_pieces(values: np.ndarray, length: int) -> np.ndarray:
        floats = np.ascontiguousarray(values).view(np.float32)
        floats = np.pad(floats, [(0, 0), (0, -floats.shape[1] % length)])
        return _aligned(floats.reshape(len(floats), -1, length).transpose(1, 0, 2))

    n_runs = -(-2 * flat.shape[1] // MOST_RUN)
    return in_pieces(flat.conj(), 16 * -(-flat.shape[1] // (8 * n_runs))), in_pieces(flat, TILE)


def _aligned(values: np.ndarray) -> np.ndarray:
    room = np.empty(values.size + 16, np.float32)
    copy = room[-room.ctypes.data // 4 % 16 :][: values.size].reshape(values.shape)
    copy[...] = values
    return copy


@inlined
def _taps(weights: np.ndarray, sample: int, axis: int) -> Any:
    return (
        weights[sample, axis, 0],
        weights[sample, axis, 1],
        weights[sample, axis, 2],
        weights[sample, axis, 3],
    )


@inlined
def _filter(values: np.ndarray, at: int, step: int, taps: Any) -> Any:
    near = fma(load(values, at, NATIVE), taps[0], load(values, at + step, NATIVE) * taps[1])
    far = load(values, at + 2 * step, NATIVE) * taps[2]
    return near + fma(load(values, at + 3 * step, NATIVE), taps[3], far)


@inlined
def _filter_run(work: np.ndarray, source: int, target: int, n: int, step: int, taps: Any) -> None:
    for index in range((n + NATIVE - 1) // NATIVE):
        at = index * NATIVE
        store(work, target + at, _filter(work, source + at, step, taps))


@inlined
def _twice(work: np.ndarray, at: int) -> Any:
    return join(load(work, at, NATIVE), load(work, at, NATIVE))


@inlined
def _patches_to_coils(work: np.ndarray, patch: int, matrix: np.ndarray, sums: int) -> None:
    """Four patches, `patch` floats apart, times the matrix. `_sample` finishes the sums."""
    n_runs, n_coils, length = matrix.shape
    for at in range(sums, sums + 4 * TILE * n_coils, TILE):
        store(work, at, broadcast(0, TILE))
    for run in range(n_runs):
        for coil in range(n_coils):
            target, row = sums + 4 * TILE * coil, (run * (n_coils - 1) + coil) * length
            a, b = load(work, target, TILE), load(work, target + TILE, TILE)
            c, d = load(work, target + 2 * TILE, TILE), load(work, target + 3 * TILE, TILE)
            for step in range(length // NATIVE):
                at = run * length + step * NATIVE
                terms = load(matrix, row + at, NATIVE)
                both = join(terms, swap_pairs(terms))
                a = fma(both, _twice(work, at), a)
                b = fma(both, _twice(work, at + patch), b)
                c = fma(both, _twice(work, at + 2 * patch), c)
                d = fma(both, _twice(work, at + 3 * patch), d)
            store(work, target, a)
            store(work, target + TILE, b)
            store(work, target + 2 * TILE, c)
            store(work, target + 3 * TILE, d)


@inlined
def _sample(sums: Any) -> complex:
    real, imaginary = fold(part(sums, 0, NATIVE), 2), fold(part(sums, NATIVE, NATIVE), 2)
    return complex(lane(real, 0) + lane(real, 1), lane(imaginary, 1) - lane(imaginary, 0))


@inlined
def _times_sample(terms: Any, swapped: Any, work: np.ndarray, at: int, sums: Any) -> Any:
    return fma(swapped, _twice(work, at + NATIVE), fma(terms, _twice(work, at), sums))


@inlined
def _coils_to_patches(
    work: np.ndarray, samples: int, matrix: np.ndarray, piece: int, target: int, patch: int
) -> None:
    """One piece of four patches, conjugated as the adjoint FFT expects.

    From `samples` on, each has a vector of its real part, and one of its imaginary part with
    alternating signs.
    """
    a = b = c = d = broadcast(0, TILE)
    for coil in range(matrix.shape[1]):
        terms = load(matrix, TILE * (piece * matrix.shape[1] + coil), TILE)
        swapped, at = swap_pairs(terms), samples + 4 * TILE * coil
        a = _times_sample(terms, swapped, work, at, a)
        b = _times_sample(terms, swapped, work, at + TILE, b)
        c = _times_sample(terms, swapped, work, at + 2 * TILE, c)
        d = _times_sample(terms, swapped, work, at + 3 * TILE, d)
    store(work, target, a)
    store(work, target + patch, b)
    store(work, target + 2 * patch, c)
    store(work, target + 3 * patch, d)


@inner
def _gather(
    spectra: np.ndarray,
    spectrum: int,
    layout: Layout,
    corners: np.ndarray,
    weights: np.ndarray,
    kspace: np.ndarray,
    terms: Terms,
    matrix: np.ndarray,
    piece: int,
    n_pieces: int,
) -> None:
    n_slabs, n_rows = terms[0] + 3, terms[1] + 3 if layout.n_rows > 1 else 1
    line, sheet = 2 * terms[2], 2 * terms[2] * terms[1]
    patch = len(matrix) * matrix.shape[2] + 16
    sums = 4 * patch
    lines = sums + 4 * TILE * len(kspace)
    sheets = lines + (n_slabs * n_rows * line // 16 + 2) * 16
    work = scratch(sheets + n_slabs * sheet + 32)
    first, end = share((len(corners) + 3) // 4, piece, n_pieces)
    for group in range(4 * first, 4 * end, 4):
        for sample in range(group, min(group + 4, len(corners))):
            taps, slab, target = _taps(weights, sample, 2), np.int64(corners[sample, 0]), lines
            for _ in range(n_slabs):
                row = np.int64(corners[sample, 1])
                start = spectrum + slab * layout.slab_pitch + 2 * corners[sample, 2]
                for _ in range(n_rows):
                    source = start + row * layout.row_pitch
                    # Written out, since a loop this short would spend its time on itself.
                    store(work, target, _filter(spectra, source, 2, taps))
                    if line > NATIVE:
                        store(work, target + NATIVE, _filter(spectra, source + NATIVE, 2, taps))
                    if line > TILE:
                        store(work, target + TILE, _filter(spectra, source + TILE, 2, taps))
                        for at in range(TILE + NATIVE, line, NATIVE):
                            store(work, target + at, _filter(spectra, source + at, 2, taps))
                    row, target = following(row, layout.n_rows), target + line
                slab = following(slab, layout.n_slabs)
            filtered = lines
            if layout.n_rows > 1:
                taps, filtered = _taps(weights, sample, 1), sheets
                for index in range(n_slabs):
                    run = lines + index * n_rows * line
                    _filter_run(work, run, sheets + index * sheet, sheet, line, taps)
            target, taps = (sample - group) * patch, _taps(weights, sample, 0)
            _filter_run(work, filtered, target, terms[0] * sheet, sheet, taps)
            store(work, target + terms[0] * sheet, broadcast(0, 16))
        _patches_to_coils(work, patch, matrix, sums)
        for coil in range(len(kspace)):
            for sample in range(group, min(group + 4, len(corners))):
                at = sums + TILE * (4 * coil + sample - group)
                kspace[coil, sample] = _sample(load(work, at, TILE))


@inlined
def _row_taps(ones: np.ndarray, at: int, line: int, taps: Any) -> Any:
    """The adjoint's taps for one vector of a row, zero where they would read a neighbouring row."""
    return (
        _within(ones, at, line) * taps[0],
        _within(ones, at - 2, line) * taps[1],
        _within(ones, at - 4, line) * taps[2],
        _within(ones, at - 6, line) * taps[3],
    )


@inlined
def _within(ones: np.ndarray, start: int, end: int) -> Any:
    return load_first(ones, 0, end - start, NATIVE) - load_first(ones, 0, -start, NATIVE)


@inner
def _scatter(
    spectra: np.ndarray,
    spectrum: int,
    layout: Layout,
    corners: np.ndarray,
    weights: np.ndarray,
    kspace: np.ndarray,
    terms: Terms,
    matrix: np.ndarray,
    owner: int,
    n_owners: int,
) -> None:
    n_slabs, n_rows = terms[0] + 3, terms[1] + 3 if layout.n_rows > 1 else 1
    line, sheet = 2 * terms[2], 2 * terms[2] * terms[1]
    # Zeros stand before and after each patch and each sheet: the filters read them as padding.
    margin = (3 * sheet // 16 + 2) * 16
    patch = TILE * len(matrix) + margin
    sheet_pitch, lines_pitch = ((sheet + 3 * line) // 16 + 2) * 16, (n_rows * line // 16 + 1) * 16
    sheets = margin + 4 * patch + sheet_pitch
    lines = sheets + n_slabs * sheet_pitch
    values = lines + n_slabs * lines_pitch + 32
    work, ones = scratch(values + 4 * TILE * len(kspace)), np.ones(16, np.float32)
    signs = load(_SIGNS, 0, NATIVE)
    first, end = claim_slabs(spectra, spectrum, layout, corners, n_slabs, owner, n_owners)
    for group in range(0, len(corners), 4):
        samples = range(group, min(group + 4, len(corners)))
        low, high = n_slabs, -1
        for sample in samples:
            slab = np.int64(corners[sample, 0])
            for index in range(n_slabs):
                if first <= slab < end:
                    low, high = min(low, index), max(high, index)
                slab = following(slab, layout.n_slabs)
            for coil in range(len(kspace)):
                value, at = kspace[coil, sample], values + TILE * (4 * coil + sample - group)
                store(work, at, join(broadcast(value.real, NATIVE), signs * value.imag))
        if high < 0:
            continue
        stop = min((high + 1) * sheet // TILE + 1, len(matrix))
        for piece in range(max(low - 3, 0) * sheet // TILE, stop):
            _coils_to_patches(work, values, matrix, piece, margin + TILE * piece, patch)
        for sample in samples:
            taps = _taps(weights, sample, 0)
            for index in range(low, high + 1):
                source = margin + (sample - group) * patch + index * sheet
                _filter_run(work, source, sheets + index * sheet_pitch, sheet, -sheet, taps)
                store(work, sheets + index * sheet_pitch + sheet, broadcast(0, 16))
            expanded, pitch = sheets, sheet_pitch
            if layout.n_rows > 1:
                taps, expanded, pitch = _taps(weights, sample, 1), lines, lines_pitch
                for index in range(low, high + 1):
                    source, target = sheets + index * sheet_pitch, lines + index * pitch
                    _filter_run(work, source, target, n_rows * line, -line, taps)
            # Whole vectors of the spectrum are updated, wherever the row starts within one.
            for along in range(-2 * (corners[sample, 2] % (NATIVE // 2)), line + 6, NATIVE):
                masked = _row_taps(ones, along, line, _taps(weights, sample, 2))
                slab = np.int64(corners[sample, 0])
                for index in range(n_slabs):
                    if first <= slab < end:
                        row, source = np.int64(corners[sample, 1]), expanded + index * pitch + along
                        start = spectrum + slab * layout.slab_pitch + 2 * corners[sample, 2] + along
                        for _ in range(n_rows):
                            at = start + row * layout.row_pitch
                            added = _filter(work, source, -2, masked)
                            store(spectra, at, load(spectra, at, NATIVE) + added)
                            row, source = following(row, layout.n_rows), source + line
                    slab = following(slab, layout.n_slabs)


@inner
def _work(
    spectra: np.ndarray,
    layout: Layout,
    corners: np.ndarray,
    weights: np.ndarray,
    kspace: np.ndarray,
    terms: Terms,
    matrix: np.ndarray,
    adjoint: bool,
    worker: int,
    n_workers: int,
) -> None:
    n_parts = 1 if len(kspace) % n_workers == 0 else n_workers
    first_task, end_task = share(len(kspace) * n_parts, worker, n_workers)
    for task in range(first_task, end_task):
        frame, piece = task // n_parts, task % n_parts
        spectrum, points = frame * layout.n_slabs * layout.slab_pitch, frame % len(corners)
        shared = spectra, spectrum, layout, corners[points], weights[points], kspace[frame]
        if adjoint:
            _scatter(*shared, terms, matrix, piece, n_parts)
        else:
            _gather(*shared, terms, matrix, piece, n_parts)


@threaded
def exchange_mixed(
    spectra: np.ndarray,
    layout: Layout,
    corners: np.ndarray,
    weights: np.ndarray,
    kspace: np.ndarray,
    terms: Terms,
    matrix: np.ndarray,
    adjoint: bool,
    n_workers: int,
) -> None:
    """Fill kspace (B, C, M) from one spectrum a frame, or the conjugate spectra from it."""
    for index in prange(n_workers):
        worker = np.int64(index)
        _work(spectra, layout, corners, weights, kspace, terms, matrix, adjoint, worker, n_workers)
