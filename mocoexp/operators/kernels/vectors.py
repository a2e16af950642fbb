"""The numba type of a vector of floats, and the LLVM code that its operations are made from."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, models, register_model

FLOAT, INDEX = ir.FloatType(), ir.IntType(32)
# Those that numba compiles for, since a cached kernel must agree with NATIVE on every machine.
_FEATURES = vars(config)["CPU_FEATURES"]
if _FEATURES is None:
    _FEATURES = codegen.get_host_cpu_features()
# The floats in a register. On ARM, which has twice as many registers, two count as one.
NATIVE = 16 if "+avx512f" in _FEATURES else 8
kernel_only: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic(prefer_literal=True)


class Vector(types.Type):
    """The numba type of `width` float32 lanes."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"float32x{width}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(FLOAT, vector.width))


def holds_floats(array: Any) -> bool:
    return (
        isinstance(array, types.Array)
        and array.layout == "C"
        and array.dtype in (types.float32, types.complex64)
    )


def vector_address(context: Any, builder: Any, signature: Any, values: Any, width: int) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    first = builder.gep(builder.bitcast(data, FLOAT.as_pointer()), [values[1]], inbounds=True)
    return builder.bitcast(first, ir.VectorType(FLOAT, width).as_pointer())


def shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    lanes = list(lanes)
    mask = ir.Constant(ir.VectorType(INDEX, len(lanes)), lanes)
    return builder.shuffle_vector(first, second, mask)


def as_vector(context: Any, builder: Any, value: Any, kind: Any, width: int) -> Any:
    if isinstance(kind, Vector):
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    single = builder.insert_element(ir.VectorType(FLOAT, 1)(ir.Undefined), scalar, INDEX(0))
    return shuffle(builder, single, single, [0] * width)


def lanewise(emit: Callable[..., Any], *kinds: Any) -> Any:
    """The signature and code of an operation on vectors of one width, or scalars among them."""
    vectors = {kind for kind in kinds if isinstance(kind, Vector)}
    if len(vectors) != 1:
        return None
    (vector,) = vectors

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(as_vector(context, builder, *pair, vector.width) for pair in pairs))

    return vector(*kinds), generate


def rearranged(lanes: list[int]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return shuffle(builder, values[0], values[0], lanes)

    return Vector(len(lanes)), generate


def add_halves(builder: Any, value: Any, width: int) -> Any:
    while value.type.count > width:
        half = value.type.count // 2
        low = shuffle(builder, value, value, range(half))
        value = builder.fadd(low, shuffle(builder, value, value, range(half, 2 * half)))
    return value


def repeated_integer(builder: Any, value: Any, width: int) -> Any:
    single = ir.VectorType(INDEX, 1)(ir.Undefined)
    single = builder.insert_element(single, builder.trunc(value, INDEX), INDEX(0))
    return shuffle(builder, single, single, [0] * width)


def first_lanes(builder: Any, count: Any, width: int) -> Any:
    limit = repeated_integer(builder, count, width)
    return builder.icmp_signed("<", ir.Constant(limit.type, list(range(width))), limit)


def call_llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)
