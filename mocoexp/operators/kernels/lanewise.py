"""Rounding, comparisons and shuffles for the vectors of `simd`, inside compiled code only."""

from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils

from mocoexp.operators.kernels.simd import (
    Vector,
    _address,
    _kernel_only,
    _lanewise,
    _shuffle,
    lane,
    load,
    store,
)

# Without numba's runtime, arrays pass between such functions with no reference counting.
inlined = njit(forceinline=True, error_model="numpy", _nrt=False, no_cpython_wrapper=True)  # type: ignore[call-overload]
# The same, for a function that `overload` chooses.
INLINED: Any = {"forceinline": True, "_nrt": False}

LANES = 16
_INTEGER = ir.IntType(32)


@inlined
def at(array: Any, offset: int) -> Any:
    """One float of an array, without numba's test for a negative index."""
    return lane(load(array, offset, 1), 0)


@_kernel_only
def floor(typing: Any, vector: Any) -> Any:
    """floor(vector)."""

    def emit(builder: Any, value: Any) -> Any:
        return _call(builder, f"llvm.floor.v{vector.width}f32", value.type, [value])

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
        (value,) = values
        halves = [_shuffle(builder, value, value, range(k, vector.width, 2)) for k in (0, 1)]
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
        sizes = _integers(builder, values[1], flat.width)
        scaled = builder.mul(builder.bitcast(values[0], kind), sizes)
        return builder.bitcast(builder.add(scaled, builder.fptosi(values[2], kind)), values[0].type)

    return flat(flat, types.int64, index), generate


@_kernel_only
def as_integer(typing: Any, bits: Any) -> Any:
    """as_integer(bits): the integer that a lane from `append_index` holds."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], _INTEGER), ir.IntType(64))

    return types.int64(types.float32), generate


@inlined
def load_up_to(array: Any, offset: int, count: int) -> Any:
    """LANES floats, of which those past the first `count` are zero and are not read."""
    return load(array, offset, LANES) if count >= LANES else _load_masked(array, offset, count)


@inlined
def store_up_to(array: Any, offset: int, count: int, vector: Any) -> None:
    """Store no more than the first `count` of LANES floats."""
    if count >= LANES:
        store(array, offset, vector)
    else:
        _store_masked(array, offset, count, vector)


@_kernel_only
def _load_masked(typing: Any, array: Any, offset: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values, LANES)
        zeros = ir.VectorType(ir.FloatType(), LANES)(None)
        arguments = [address, _INTEGER(4), _mask(builder, values[2]), zeros]
        return _call(builder, f"llvm.masked.load.v{LANES}f32.p0", zeros.type, arguments)

    return Vector(LANES)(array, types.intp, types.int64), generate


@_kernel_only
def _store_masked(typing: Any, array: Any, offset: Any, count: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values, LANES)
        arguments = [values[3], address, _INTEGER(4), _mask(builder, values[2])]
        _call(builder, f"llvm.masked.store.v{LANES}f32.p0", ir.VoidType(), arguments)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.int64, vector), generate


def _mask(builder: Any, count: Any) -> Any:
    lanes = ir.VectorType(_INTEGER, LANES)(list(range(LANES)))
    return builder.icmp_signed("<", lanes, _integers(builder, count, LANES))


def _integers(builder: Any, value: Any, width: int) -> Any:
    empty = ir.VectorType(_INTEGER, width)(ir.Undefined)
    single = builder.insert_element(empty, builder.trunc(value, _INTEGER), _INTEGER(0))
    return _shuffle(builder, single, single, [0] * width)


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)
