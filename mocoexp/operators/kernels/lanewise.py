"""Rounding, comparisons and shuffles for the vectors of `simd`, inside compiled code only."""

from typing import Any

from llvmlite import ir
from numba import types

from mocoexp.operators.kernels.compiling import bare
from mocoexp.operators.kernels.simd import lane, load, load_first, part, store, store_first
from mocoexp.operators.kernels.vectors import (
    INDEX,
    NATIVE,
    Vector,
    call_llvm,
    kernel_only,
    lanewise,
    repeated_integer,
    shuffle,
)

LANES = 16


@bare
def at(array: Any, offset: int) -> Any:
    """One float of an array, without numba's test for a negative index."""
    return lane(load(array, offset, 1), 0)


@kernel_only
def floor(typing: Any, vector: Any) -> Any:
    """floor(vector)."""

    def emit(builder: Any, value: Any) -> Any:
        return call_llvm(builder, f"llvm.floor.v{vector.width}f32", value.type, value)

    return lanewise(emit, vector)


@kernel_only
def where_less(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """where_less(a, b, c, d): c where a < b, else d, which is also the answer for a NaN."""

    def emit(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), c, d)

    return lanewise(emit, left, right, then, otherwise)


@kernel_only
def interleave(typing: Any, even: Any, odd: Any) -> Any:
    """interleave((a, b, ...), (c, d, ...)) is (a, c, b, d, ...)."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = [index // 2 + index % 2 * even.width for index in range(2 * even.width)]
        return shuffle(builder, values[0], values[1], lanes)

    return Vector(2 * even.width)(even, odd), generate


@kernel_only
def add_pairs(typing: Any, vector: Any) -> Any:
    """add_pairs((a, b, c, d, ...)) is (a + b, c + d, ...)."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (value,) = values
        halves = [shuffle(builder, value, value, range(k, vector.width, 2)) for k in (0, 1)]
        return builder.fadd(*halves)

    return Vector(vector.width // 2)(vector), generate


@kernel_only
def append_index(typing: Any, flat: Any, size: Any, index: Any) -> Any:
    """append_index(flat, size, index): flat * size + index, exactly.

    `index` holds whole floats. `flat` and the result hold the bits of 32-bit integers, which
    `as_integer` reads; a vector of zeros is both.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.VectorType(INDEX, flat.width)
        sizes = repeated_integer(builder, values[1], flat.width)
        scaled = builder.mul(builder.bitcast(values[0], kind), sizes)
        return builder.bitcast(builder.add(scaled, builder.fptosi(values[2], kind)), values[0].type)

    return flat(flat, types.int64, index), generate


@kernel_only
def as_integer(typing: Any, bits: Any) -> Any:
    """as_integer(bits): the integer that a lane from `append_index` holds."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], INDEX), ir.IntType(64))

    return types.int64(types.float32), generate


@bare
def load_up_to(array: Any, offset: int, count: int) -> Any:
    """LANES floats, of which those past the first `count` are zero and are not read."""
    if count >= LANES:
        return load(array, offset, LANES)
    return load_first(array, offset, count, LANES)


@bare
def store_up_to(array: Any, offset: int, count: int, vector: Any) -> None:
    """Store no more than the first `count` of LANES floats; `count` is not negative."""
    if count >= LANES:
        store(array, offset, vector)
    elif NATIVE == LANES:
        store_first(array, offset, count, vector)
    else:
        # Without AVX-512, a masked store is far slower than a few plain ones.
        eight = part(vector, 0, 8)
        if count & 8:
            store(array, offset, eight)
            offset, eight = offset + 8, part(vector, 8, 8)
        four = part(eight, 0, 4)
        if count & 4:
            store(array, offset, four)
            offset, four = offset + 4, part(eight, 4, 4)
        two = part(four, 0, 2)
        if count & 2:
            store(array, offset, two)
            offset, two = offset + 2, part(four, 2, 2)
        if count & 1:
            store(array, offset, part(two, 0, 1))
