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
    join,
    load,
    load_first,
    part,
    store,
    total,
)

Terms = tuple[int, int, int]


def mixing_matrices(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients (C, *terms) as real matrices, tiled for the forward and the adjoint kernel."""
    flat = coefficients.reshape(len(coefficients), -1).astype(np.complex64)
    padded = np.pad(flat, [(0, len(flat) % 2), (0, -flat.shape[1] % 32)])
    # A patch's floats times these two rows are a sample's real and imaginary part.
    rows = np.stack([padded.conj(), 1j * padded.conj()], 1).view(np.float32)
    forward = rows.reshape(len(padded) // 2, 4, -1, 16).transpose(0, 2, 1, 3)
    # The adjoint gives conjugate patches, as the adjoint FFT expects.
    rows = np.stack([padded, -1j * padded], 1).view(np.float32)
    adjoint = rows.reshape(2 * len(padded), -1, 64)[: 2 * len(flat)].transpose(1, 0, 2)
    return _aligned(forward), _aligned(adjoint[:, :, None])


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
    near = fma(load(values, at, 16), taps[0], load(values, at + step, 16) * taps[1])
    far = load(values, at + 2 * step, 16) * taps[2]
    return near + fma(load(values, at + 3 * step, 16), taps[3], far)


@inlined
def _filter_run(work: np.ndarray, source: int, target: int, n: int, step: int, taps: Any) -> None:
    for at in range(0, n, 16):
        store(work, target + at, _filter(work, source + at, step, taps))


@inlined
def _times_four(vector: Any) -> Any:
    return join(join(vector, vector), join(vector, vector))


@inlined
def _keep(kspace: np.ndarray, coil: int, sample: int, sums: Any) -> None:
    if sample < kspace.shape[1]:
        kspace[coil, sample] = complex(total(part(sums, 0, 16)), total(part(sums, 16, 16)))
        if coil + 1 < len(kspace):
            kspace[coil + 1, sample] = complex(total(part(sums, 32, 16)), total(part(sums, 48, 16)))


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
    patch = 16 * matrix.shape[1] + 16
    lines = 4 * patch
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
                    store(work, target, _filter(spectra, source, 2, taps))
                    if line > 16:
                        store(work, target + 16, _filter(spectra, source + 16, 2, taps))
                        for at in range(32, line, 16):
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
        for pair in range(len(matrix)):
            a = b = c = d = broadcast(0, 64)
            for step in range(matrix.shape[1]):
                rows, at = load(matrix, 64 * (pair * matrix.shape[1] + step), 64), 16 * step
                a = fma(rows, _times_four(load(work, at, 16)), a)
                b = fma(rows, _times_four(load(work, at + patch, 16)), b)
                c = fma(rows, _times_four(load(work, at + 2 * patch, 16)), c)
                d = fma(rows, _times_four(load(work, at + 3 * patch, 16)), d)
            _keep(kspace, 2 * pair, group, a)
            _keep(kspace, 2 * pair, group + 1, b)
            _keep(kspace, 2 * pair, group + 2, c)
            _keep(kspace, 2 * pair, group + 3, d)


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
    return load_first(ones, 0, end - start, 16) - load_first(ones, 0, -start, 16)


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
    patch = 64 * len(matrix) + margin
    sheet_pitch, lines_pitch = ((sheet + 3 * line) // 16 + 2) * 16, (n_rows * line // 16 + 1) * 16
    sheets = margin + 4 * patch + sheet_pitch
    lines = sheets + n_slabs * sheet_pitch
    work = scratch(lines + n_slabs * lines_pitch + 32)
    values, ones = np.zeros((len(kspace), 4), np.complex64), np.ones(16, np.float32)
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
                values[coil, sample - group] = kspace[coil, sample]
        if high < 0:
            continue
        for step in range(
            max(low - 3, 0) * sheet // 64, min((high + 1) * sheet // 64 + 1, len(matrix))
        ):
            a = b = c = d = broadcast(0, 64)
            for coil in range(len(kspace)):
                at = 128 * (step * len(kspace) + coil)
                rows = load(matrix, at, 64)
                a, b = fma(rows, values[coil, 0].real, a), fma(rows, values[coil, 1].real, b)
                c, d = fma(rows, values[coil, 2].real, c), fma(rows, values[coil, 3].real, d)
                rows = load(matrix, at + 64, 64)
                a, b = fma(rows, values[coil, 0].imag, a), fma(rows, values[coil, 1].imag, b)
                c, d = fma(rows, values[coil, 2].imag, c), fma(rows, values[coil, 3].imag, d)
            at = margin + 64 * step
            store(work, at, a)
            store(work, at + patch, b)
            store(work, at + 2 * patch, c)
            store(work, at + 3 * patch, d)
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
            # Whole cache lines of the spectrum are updated, wherever the row starts within one.
            for along in range(-2 * (corners[sample, 2] & 7), line + 6, 16):
                masked = _row_taps(ones, along, line, _taps(weights, sample, 2))
                slab = np.int64(corners[sample, 0])
                for index in range(n_slabs):
                    if first <= slab < end:
                        row, source = np.int64(corners[sample, 1]), expanded + index * pitch + along
                        start = spectrum + slab * layout.slab_pitch + 2 * corners[sample, 2] + along
                        for _ in range(n_rows):
                            at = start + row * layout.row_pitch
                            added = _filter(work, source, -2, masked)
                            store(spectra, at, load(spectra, at, 16) + added)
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
