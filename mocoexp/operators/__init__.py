"""Linear operators for MRI as torch modules, and conjugate gradients.

The public names are imported on first use. The modules beneath hold the fast code, and may change.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mocoexp.operators.linear import DiagonalOp, LinearOperator, conjugate_gradient
    from mocoexp.operators.modules import BlockOp, DifferenceOp, NufftOp, SenseOp, WarpOp, WaveletOp

__all__ = [
    "BlockOp",
    "DiagonalOp",
    "DifferenceOp",
    "LinearOperator",
    "NufftOp",
    "SenseOp",
    "WarpOp",
    "WaveletOp",
    "conjugate_gradient",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'mocoexp.operators' has no attribute {name!r}")
    from mocoexp.operators import linear, modules

    return getattr(linear, name, None) or getattr(modules, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
