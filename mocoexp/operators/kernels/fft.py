"""Eight FFTs at once, one in each complex lane of a vector.

Libraries transform short lines one by one, and cannot skip a padded grid's zeros. Here a tile of
n vectors stays in the first-level cache through all of Stockham's passes. Offsets count floats.
"""

from typing import Any

import numpy as np

from mocoexp.operators.kernels.compiling import inlined, inner
from mocoexp.operators.kernels.simd import (
    fma,
    join,
    load,
    pack,
    part,
    store,
    swap_pairs,
    zip_pairs,
)
from mocoexp.operators.kernels.vectors import NATIVE

# The passes take a vector in parts that fit a register each, or they would run out of registers.
PARTS = 16 // NATIVE
_SIN_THIRD = np.sin(2 * np.pi / 3)
_COS_FIFTH, _COS_TWO_FIFTHS = np.cos(2 * np.pi / 5), np.cos(4 * np.pi / 5)
_SIN_FIFTH, _SIN_TWO_FIFTHS = np.sin(2 * np.pi / 5), np.sin(4 * np.pi / 5)


def roots_of_unity(n: int) -> np.ndarray:
    return np.exp(-2j * np.pi * np.arange(n) / n).astype(np.complex64)


@inlined
def conjugator() -> Any:
    """A factor that conjugates; after swap_pairs it multiplies by -i instead."""
    return pack((1, -1, 1, -1, 1, -1, 1, -1, 1, -1, 1, -1, 1, -1, 1, -1))


@inlined
def _conjugator() -> Any:
    return part(conjugator(), 0, NATIVE)


@inlined
def _read(tile: np.ndarray, offset: int) -> Any:
    return load(tile, offset, NATIVE)


@inlined
def _root(roots: np.ndarray, index: int) -> Any:
    root = roots[np.uint64(index)]
    return root.real, _conjugator() * -root.imag


@inlined
def _twiddle(value: Any, root: Any) -> Any:
    return fma(swap_pairs(value), root[1], value * root[0])


@inlined
def _pass_of_2(tile: np.ndarray, source: int, target: int, run: int, roots: np.ndarray) -> None:
    gap, step = 8 * len(roots), 16 * run
    for group in range(len(roots) // (2 * run)):
        root = _root(roots, group * run)
        for line in range(run * PARTS):
            i = source + group * step + NATIVE * line
            o = target + 2 * group * step + NATIVE * line
            a, b = _read(tile, i), _read(tile, i + gap)
            store(tile, o, a + b)
            store(tile, o + step, _twiddle(a - b, root))


@inlined
def _pass_of_3(tile: np.ndarray, source: int, target: int, run: int, roots: np.ndarray) -> None:
    gap, step = 16 * (len(roots) // 3), 16 * run
    for group in range(len(roots) // (3 * run)):
        first, second = _root(roots, group * run), _root(roots, 2 * group * run)
        for line in range(run * PARTS):
            i = source + group * step + NATIVE * line
            o = target + 3 * group * step + NATIVE * line
            a, b, c = _read(tile, i), _read(tile, i + gap), _read(tile, i + 2 * gap)
            even, odd = fma(b + c, -0.5, a), swap_pairs(b - c) * (_conjugator() * _SIN_THIRD)
            store(tile, o, a + (b + c))
            store(tile, o + step, _twiddle(even + odd, first))
            store(tile, o + 2 * step, _twiddle(even - odd, second))


@inlined
def _pass_of_4(tile: np.ndarray, source: int, target: int, run: int, roots: np.ndarray) -> None:
    gap, step = 4 * len(roots), 16 * run
    for group in range(len(roots) // (4 * run)):
        angle = group * run
        first, second, third = _root(roots, angle), _root(roots, 2 * angle), _root(roots, 3 * angle)
        for line in range(run * PARTS):
            i = source + group * step + NATIVE * line
            o = target + 4 * group * step + NATIVE * line
            a, b = _read(tile, i), _read(tile, i + gap)
            c, d = _read(tile, i + 2 * gap), _read(tile, i + 3 * gap)
            odd = swap_pairs(b - d) * _conjugator()
            store(tile, o, (a + c) + (b + d))
            store(tile, o + step, _twiddle((a - c) + odd, first))
            store(tile, o + 2 * step, _twiddle((a + c) - (b + d), second))
            store(tile, o + 3 * step, _twiddle((a - c) - odd, third))


@inlined
def _pass_of_5(tile: np.ndarray, source: int, target: int, run: int, roots: np.ndarray) -> None:
    gap, step = 16 * (len(roots) // 5), 16 * run
    sine, other_sine = _conjugator() * _SIN_FIFTH, _conjugator() * _SIN_TWO_FIFTHS
    for group in range(len(roots) // (5 * run)):
        first, second = _root(roots, group * run), _root(roots, 2 * group * run)
        third, fourth = _root(roots, 3 * group * run), _root(roots, 4 * group * run)
        for line in range(run * PARTS):
            i = source + group * step + NATIVE * line
            o = target + 5 * group * step + NATIVE * line
            a, b, c = _read(tile, i), _read(tile, i + gap), _read(tile, i + 2 * gap)
            d, e = _read(tile, i + 3 * gap), _read(tile, i + 4 * gap)
            outer, middle = swap_pairs(b - e), swap_pairs(c - d)
            even_1 = fma(b + e, _COS_FIFTH, fma(c + d, _COS_TWO_FIFTHS, a))
            even_2 = fma(b + e, _COS_TWO_FIFTHS, fma(c + d, _COS_FIFTH, a))
            odd_1 = fma(outer, sine, middle * other_sine)
            odd_2 = outer * other_sine - middle * sine
            y_1, y_2, y_3, y_4 = even_1 + odd_1, even_2 + odd_2, even_2 - odd_2, even_1 - odd_1
            if group > 0:  # this pass is usually the last, with one group and nothing to turn
                y_1, y_2 = _twiddle(y_1, first), _twiddle(y_2, second)
                y_3, y_4 = _twiddle(y_3, third), _twiddle(y_4, fourth)
            store(tile, o, a + (b + e) + (c + d))
            store(tile, o + step, y_1)
            store(tile, o + 2 * step, y_2)
            store(tile, o + 3 * step, y_3)
            store(tile, o + 4 * step, y_4)


@inner
def fft(tile: np.ndarray, spare: int, roots: np.ndarray) -> int:
    """Transform the len(roots) vectors at the start of `tile`; return the result's offset.

    That is 0 or `spare`, where as many vectors must fit. The length's factors are 2, 3 and 5.
    """
    source, target, run, left = 0, spare, 1, len(roots)
    while left > 1:
        if left % 4 == 0:
            _pass_of_4(tile, source, target, run, roots)
            run, left = run * 4, left // 4
        elif left % 2 == 0:
            _pass_of_2(tile, source, target, run, roots)
            run, left = run * 2, left // 2
        elif left % 3 == 0:
            _pass_of_3(tile, source, target, run, roots)
            run, left = run * 3, left // 3
        else:
            _pass_of_5(tile, source, target, run, roots)
            run, left = run * 5, left // 5
        source, target = target, source
    return source


@inlined
def _zip(first: Any, second: Any) -> Any:
    both = zip_pairs(first, second)
    return part(both, 0, 16), part(both, 16, 16)


@inlined
def _transpose_quarter(
    values: np.ndarray, source: int, pitch: int, target: int, target_pitch: int
) -> None:
    """Four vectors of four. Loading halves of rows spares all shuffles across a vector's middle."""
    for half in range(2):
        at, to = source + 4 * half, target + 2 * half * target_pitch
        even = join(load(values, at, 4), load(values, at + 2 * pitch, 4))
        odd = join(load(values, at + pitch, 4), load(values, at + 3 * pitch, 4))
        both = zip_pairs(even, odd)
        store(values, to, join(part(both, 0, 4), part(both, 8, 4)))
        store(values, to + target_pitch, join(part(both, 4, 4), part(both, 12, 4)))


@inlined
def _zip_halves(rows: Any) -> Any:
    a, b, c, d, e, f, g, h = rows
    return _zip(a, e) + _zip(b, f) + _zip(c, g) + _zip(d, h)


@inlined
def transpose(values: np.ndarray, source: int, pitch: int, target: int, target_pitch: int) -> None:
    """Copy eight vectors of eight complex numbers, with rows and lanes exchanged."""
    if NATIVE < 16:
        for row in range(0, 8, 4):
            for column in range(0, 8, 4):
                start, end = source + row * pitch + 2 * column, target + column * target_pitch
                _transpose_quarter(values, start, pitch, end + 2 * row, target_pitch)
        return
    rows = (
        load(values, source, 16),
        load(values, source + pitch, 16),
        load(values, source + 2 * pitch, 16),
        load(values, source + 3 * pitch, 16),
        load(values, source + 4 * pitch, 16),
        load(values, source + 5 * pitch, 16),
        load(values, source + 6 * pitch, 16),
        load(values, source + 7 * pitch, 16),
    )
    rows = _zip_halves(_zip_halves(_zip_halves(rows)))
    for row in range(8):
        store(values, target + row * target_pitch, rows[row])
