"""Vectors of float32 for numba kernels, which do not vectorise short stencils by themselves.

These functions exist only inside compiled code. A width is a compile-time constant; LLVM splits
a vector that is wider than the processor's. Vectors take +, - and * with each other and with
scalars. An offset counts float32 values from the start of a C-contiguous float32 or complex64
array of any shape, and is not checked against its bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import overload

from mocoexp.operators.kernels.vectors import (
    FLOAT,
    INDEX,
    Vector,
    add_halves,
    as_vector,
    call_llvm,
    first_lanes,
    holds_floats,
    kernel_only,
    lanewise,
    rearranged,
    shuffle,
    vector_address,
)


@kernel_only
def load(typing: Any, array: Any, offset: Any, width: Any) -> Any:
    """load(array, offset, width): consecutive floats, at any alignment."""
    if not (holds_floats(array) and isinstance(width, types.IntegerLiteral)):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = vector_address(context, builder, signature, values, width.literal_value)
        return builder.load(address, align=4)

    return Vector(width.literal_value)(array, types.intp, width), generate


@kernel_only
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    """store(array, offset, vector)."""
    if not (holds_floats(array) and isinstance(vector, Vector)):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = vector_address(context, builder, signature, values, vector.width)
        builder.store(values[2], address, align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, vector), generate


@kernel_only
def load_first(typing: Any, array: Any, offset: Any, count: Any, width: Any) -> Any:
    """load_first(array, offset, count, width): reads at most `count` floats; the rest are zero."""
    if not (holds_floats(array) and isinstance(width, types.IntegerLiteral)):
        return None
    n = width.literal_value

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = vector_address(context, builder, signature, values, n)
        zeros, mask = ir.VectorType(FLOAT, n)([0.0] * n), first_lanes(builder, values[2], n)
        name = f"llvm.masked.load.v{n}f32.p0"
        return call_llvm(builder, name, zeros.type, address, INDEX(4), mask, zeros)

    return Vector(n)(array, types.intp, types.intp, width), generate


@kernel_only
def store_first(typing: Any, array: Any, offset: Any, count: Any, vector: Any) -> Any:
    """store_first(array, offset, count, vector): writes at most `count` floats."""
    if not (holds_floats(array) and isinstance(vector, Vector)):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = vector_address(context, builder, signature, values, vector.width)
        mask = first_lanes(builder, values[2], vector.width)
        name = f"llvm.masked.store.v{vector.width}f32.p0"
        call_llvm(builder, name, ir.VoidType(), values[3], address, INDEX(4), mask)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, vector), generate


@kernel_only
def broadcast(typing: Any, scalar: Any, width: Any) -> Any:
    """broadcast(scalar, width): the scalar in every lane."""
    if not isinstance(width, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return as_vector(context, builder, values[0], types.float32, width.literal_value)

    return Vector(width.literal_value)(types.float32, width), generate


@kernel_only
def fma(typing: Any, first: Any, second: Any, addend: Any) -> Any:
    """fma(a, b, c): a * b + c, fused where the processor can; any but one may be a scalar."""

    def emit(builder: Any, *values: Any) -> Any:
        kind = values[0].type
        return call_llvm(builder, f"llvm.fmuladd.v{kind.count}f32", kind, *values)

    return lanewise(emit, first, second, addend)


@kernel_only
def total(typing: Any, vector: Any) -> Any:
    """total(vector): the sum of all lanes; the width is a power of two."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(add_halves(builder, values[0], 1), INDEX(0))

    return types.float32(vector), generate


@kernel_only
def fold(typing: Any, vector: Any, width: Any) -> Any:
    """fold(vector, width): add halves until `width` lanes remain; 2 sums complex numbers."""
    if not isinstance(width, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return add_halves(builder, values[0], width.literal_value)

    return Vector(width.literal_value)(vector, width), generate


@kernel_only
def lane(typing: Any, vector: Any, index: Any) -> Any:
    """lane(vector, index): one float."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float32(vector, types.intp), generate


@kernel_only
def pack(typing: Any, scalars: Any) -> Any:
    """pack((a, b, ...)): a vector of the tuple's scalars."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = ir.VectorType(FLOAT, len(scalars))(ir.Undefined)
        for index, kind in enumerate(scalars):
            value = builder.extract_value(values[0], index)
            value = context.cast(builder, value, kind, types.float32)
            vector = builder.insert_element(vector, value, INDEX(index))
        return vector

    return Vector(len(scalars))(scalars), generate


@kernel_only
def join(typing: Any, low: Any, high: Any) -> Any:
    """join(low, high): two vectors of one width, end to end."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return shuffle(builder, values[0], values[1], range(2 * low.width))

    return (Vector(2 * low.width)(low, high), generate) if low == high else None


@kernel_only
def part(typing: Any, vector: Any, start: Any, width: Any) -> Any:
    """part(vector, start, width): consecutive lanes; both numbers are constants."""
    if not all(isinstance(number, types.IntegerLiteral) for number in (start, width)):
        return None
    lanes = [start.literal_value + index for index in range(width.literal_value)]
    result, generate = rearranged(lanes)
    return result(vector, start, width), generate


@kernel_only
def twice(typing: Any, vector: Any) -> Any:
    """twice((a, b, ...)) is (a, a, b, b, ...): real weights for complex numbers."""
    result, generate = rearranged([index // 2 for index in range(2 * vector.width)])
    return result(vector), generate


@kernel_only
def swap_pairs(typing: Any, vector: Any) -> Any:
    """swap_pairs((a, b, c, d, ...)) is (b, a, d, c, ...): real and imaginary parts exchanged."""
    result, generate = rearranged([index ^ 1 for index in range(vector.width)])
    return result(vector), generate


@kernel_only
def zip_pairs(typing: Any, first: Any, second: Any) -> Any:
    """zip_pairs(a, b): complex numbers taken from a and b in turn, in a vector twice as wide."""
    pairs = [index // 2 + index % 2 * first.width // 2 for index in range(first.width)]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return shuffle(builder, values[0], values[1], [2 * p + i for p in pairs for i in (0, 1)])

    return (Vector(2 * first.width)(first, second), generate) if first == second else None


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    @kernel_only
    def apply(typing: Any, first: Any, second: Any) -> Any:
        return lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b), first, second)

    def choose(first, second):  # type: ignore[no-untyped-def]  # numba compares the signatures
        if isinstance(first, Vector) or isinstance(second, Vector):
            return lambda first, second: apply(first, second)
        return None

    for function in operators:
        overload(function)(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
