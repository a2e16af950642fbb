"""Rounding, comparisons and shuffles for the vectors of `simd`, inside compiled code only."""

from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils

from mocoexp.operators.kernels.simd import Vector, _kernel_only, _lanewise, _shuffle, lane, load

# Without numba's runtime, arrays pass between such functions with no reference counting.
inlined = njit(forceinline=True, error_model="numpy", _nrt=False, no_cpython_wrapper=True)  # type: ignore[call-overload]

_INTEGER = ir.IntType(32)


@inlined
def at(array: Any, offset: int) -> Any:
    """One float of an array, without numba's test for a negative index."""
    return lane(load(array, offset, 1), 0)


@_kernel_only
def floor(typing: Any, vector: Any) -> Any:
    """floor(vector)."""

    def emit(builder: Any, value: Any) -> Any:
        kind, name = ir.FunctionType(value.type, [value.type]), f"llvm.floor.v{vector.width}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [value])

    return _lanewise(emit, vector)


@_kernel_only
def where_less(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """where_less(a, b, c, d): c where a < b, else d, which is also the answer for a NaN."""

    def emit(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), c, d)

    return _lanewise(emit, left, right, then, otherwise)


@_kernel_only
def interleave(typing: Any, even: Any, odd: Any) -> Any:
    """interleave((a, b, ...), (c, d, ...)) is (a, c, b, d, ...)."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = [index // 2 + index % 2 * even.width for index in range(2 * even.width)]
        return _shuffle(builder, values[0], values[1], lanes)

    return Vector(2 * even.width)(even, odd), generate


@_kernel_only
def add_pairs(typing: Any, vector: Any) -> Any:
    """add_pairs((a, b, c, d, ...)) is (a + b, c + d, ...)."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        halves = [_shuffle(builder, *values, *values, range(k, vector.width, 2)) for k in (0, 1)]
        return builder.fadd(*halves)

    return Vector(vector.width // 2)(vector), generate


@_kernel_only
def append_index(typing: Any, flat: Any, size: Any, index: Any) -> Any:
    """append_index(flat, size, index): flat * size + index, exactly.

    `index` holds whole floats. `flat` and the result hold the bits of 32-bit integers, which
    `as_integer` reads; a vector of zeros is both.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.VectorType(_INTEGER, flat.width)
        single = builder.trunc(values[1], _INTEGER)
        single = builder.insert_element(kind(ir.Undefined), single, _INTEGER(0))
        sizes = _shuffle(builder, single, single, [0] * flat.width)
        scaled = builder.mul(builder.bitcast(values[0], kind), sizes)
        return builder.bitcast(builder.add(scaled, builder.fptosi(values[2], kind)), values[0].type)

    return flat(flat, types.int64, index), generate


@_kernel_only
def as_integer(typing: Any, bits: Any) -> Any:
    """as_integer(bits): the integer that a lane from `append_index` holds."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], _INTEGER), ir.IntType(64))

    return types.int64(types.float32), generate
