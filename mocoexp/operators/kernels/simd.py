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
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)
_kernel_only: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic(prefer_literal=True)


class Vector(types.Type):
    """The numba type of `width` float32 lanes."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"float32x{width}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(_FLOAT, vector.width))


def _holds_floats(array: Any) -> bool:
    return (
        isinstance(array, types.Array)
        and array.layout == "C"
        and array.dtype in (types.float32, types.complex64)
    )


def _address(context: Any, builder: Any, signature: Any, values: Any, width: int) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    first = builder.gep(builder.bitcast(data, _FLOAT.as_pointer()), [values[1]], inbounds=True)
    return builder.bitcast(first, ir.VectorType(_FLOAT, width).as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    lanes = list(lanes)
    mask = ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes)
    return builder.shuffle_vector(first, second, mask)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, width: int) -> Any:
    if isinstance(kind, Vector):
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    single = builder.insert_element(ir.VectorType(_FLOAT, 1)(ir.Undefined), scalar, _INDEX(0))
    return _shuffle(builder, single, single, [0] * width)


def _lanewise(emit: Callable[..., Any], *kinds: Any) -> Any:
    """The signature and code of an operation on vectors of one width, or scalars among them."""
    vectors = {kind for kind in kinds if isinstance(kind, Vector)}
    if len(vectors) != 1:
        return None
    (vector,) = vectors

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair, vector.width) for pair in pairs))

    return vector(*kinds), generate


def _rearranged(lanes: list[int]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _shuffle(builder, values[0], values[0], lanes)

    return Vector(len(lanes)), generate


def _fold(builder: Any, value: Any, width: int) -> Any:
    while value.type.count > width:
        half = value.type.count // 2
        low = _shuffle(builder, value, value, range(half))
        value = builder.fadd(low, _shuffle(builder, value, value, range(half, 2 * half)))
    return value


@_kernel_only
def load(typing: Any, array: Any, offset: Any, width: Any) -> Any:
    """load(array, offset, width): consecutive floats, at any alignment."""
    if not (_holds_floats(array) and isinstance(width, types.IntegerLiteral)):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values, width.literal_value)
        return builder.load(address, align=4)

    return Vector(width.literal_value)(array, types.intp, width), generate


@_kernel_only
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    """store(array, offset, vector)."""
    if not (_holds_floats(array) and isinstance(vector, Vector)):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values, vector.width)
        builder.store(values[2], address, align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, vector), generate


def _first_lanes(builder: Any, count: Any, width: int) -> Any:
    single = ir.VectorType(_INDEX, 1)(ir.Undefined)
    single = builder.insert_element(single, builder.trunc(count, _INDEX), _INDEX(0))
    limit = _shuffle(builder, single, single, [0] * width)
    return builder.icmp_signed("<", ir.Constant(limit.type, list(range(width))), limit)


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


@_kernel_only
def load_first(typing: Any, array: Any, offset: Any, count: Any, width: Any) -> Any:
    """load_first(array, offset, count, width): reads at most `count` floats; the rest are zero."""
    if not (_holds_floats(array) and isinstance(width, types.IntegerLiteral)):
        return None
    n = width.literal_value

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values, n)
        zeros, mask = ir.VectorType(_FLOAT, n)([0.0] * n), _first_lanes(builder, values[2], n)
        name = f"llvm.masked.load.v{n}f32.p0"
        return _call(builder, name, zeros.type, address, _INDEX(4), mask, zeros)

    return Vector(n)(array, types.intp, types.intp, width), generate


@_kernel_only
def store_first(typing: Any, array: Any, offset: Any, count: Any, vector: Any) -> Any:
    """store_first(array, offset, count, vector): writes at most `count` floats."""
    if not (_holds_floats(array) and isinstance(vector, Vector)):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values, vector.width)
        mask = _first_lanes(builder, values[2], vector.width)
        name = f"llvm.masked.store.v{vector.width}f32.p0"
        _call(builder, name, ir.VoidType(), values[3], address, _INDEX(4), mask)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, vector), generate


@_kernel_only
def broadcast(typing: Any, scalar: Any, width: Any) -> Any:
    """broadcast(scalar, width): the scalar in every lane."""
    if not isinstance(width, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_vector(context, builder, values[0], types.float32, width.literal_value)

    return Vector(width.literal_value)(types.float32, width), generate


@_kernel_only
def fma(typing: Any, first: Any, second: Any, addend: Any) -> Any:
    """fma(a, b, c): a * b + c, fused where the processor can; any but one may be a scalar."""

    def emit(builder: Any, *values: Any) -> Any:
        kind = values[0].type
        return _call(builder, f"llvm.fmuladd.v{kind.count}f32", kind, *values)

    return _lanewise(emit, first, second, addend)


@_kernel_only
def total(typing: Any, vector: Any) -> Any:
    """total(vector): the sum of all lanes; the width is a power of two."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(_fold(builder, values[0], 1), _INDEX(0))

    return types.float32(vector), generate


@_kernel_only
def fold(typing: Any, vector: Any, width: Any) -> Any:
    """fold(vector, width): add halves until `width` lanes remain; 2 sums complex numbers."""
    if not isinstance(width, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _fold(builder, values[0], width.literal_value)

    return Vector(width.literal_value)(vector, width), generate


@_kernel_only
def lane(typing: Any, vector: Any, index: Any) -> Any:
    """lane(vector, index): one float."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float32(vector, types.intp), generate


@_kernel_only
def pack(typing: Any, scalars: Any) -> Any:
    """pack((a, b, ...)): a vector of the tuple's scalars."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = ir.VectorType(_FLOAT, len(scalars))(ir.Undefined)
        for index, kind in enumerate(scalars):
            value = builder.extract_value(values[0], index)
            value = context.cast(builder, value, kind, types.float32)
            vector = builder.insert_element(vector, value, _INDEX(index))
        return vector

    return Vector(len(scalars))(scalars), generate


@_kernel_only
def join(typing: Any, low: Any, high: Any) -> Any:
    """join(low, high): two vectors of one width, end to end."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _shuffle(builder, values[0], values[1], range(2 * low.width))

    return (Vector(2 * low.width)(low, high), generate) if low == high else None


@_kernel_only
def part(typing: Any, vector: Any, start: Any, width: Any) -> Any:
    """part(vector, start, width): consecutive lanes; both numbers are constants."""
    if not all(isinstance(number, types.IntegerLiteral) for number in (start, width)):
        return None
    lanes = [start.literal_value + index for index in range(width.literal_value)]
    result, generate = _rearranged(lanes)
    return result(vector, start, width), generate


@_kernel_only
def twice(typing: Any, vector: Any) -> Any:
    """twice((a, b, ...)) is (a, a, b, b, ...): real weights for complex numbers."""
    result, generate = _rearranged([index // 2 for index in range(2 * vector.width)])
    return result(vector), generate


@_kernel_only
def swap_pairs(typing: Any, vector: Any) -> Any:
    """swap_pairs((a, b, c, d, ...)) is (b, a, d, c, ...): real and imaginary parts exchanged."""
    result, generate = _rearranged([index ^ 1 for index in range(vector.width)])
    return result(vector), generate


@_kernel_only
def zip_pairs(typing: Any, first: Any, second: Any) -> Any:
    """zip_pairs(a, b): complex numbers taken from a and b in turn, in a vector twice as wide."""
    pairs = [index // 2 + index % 2 * first.width // 2 for index in range(first.width)]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _shuffle(builder, values[0], values[1], [2 * p + i for p in pairs for i in (0, 1)])

    return (Vector(2 * first.width)(first, second), generate) if first == second else None


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    @_kernel_only
    def apply(typing: Any, first: Any, second: Any) -> Any:
        return _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b), first, second)

    def choose(first, second):  # type: ignore[no-untyped-def]  # numba compares the signatures
        if isinstance(first, Vector) or isinstance(second, Vector):
            return lambda first, second: apply(first, second)
        return None

    for function in operators:
        overload(function)(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
