"""Handing torch tensors to the CPU kernels."""

import numpy as np
import torch
from torch import Tensor


def in_cpu_memory(*tensors: Tensor) -> bool:
    """Whether all are single precision, on the CPU, and real rather than fake tensors."""
    return all(
        tensor.is_cpu
        and type(tensor) in (Tensor, torch.nn.Parameter)
        and tensor.dtype in (torch.float32, torch.complex64)
        for tensor in tensors
    )


def as_array(tensor: Tensor) -> np.ndarray:
    """A C-contiguous array, which shares the tensor's memory if that is laid out so."""
    return tensor.detach().resolve_conj().resolve_neg().contiguous().numpy()


def three_axes(sizes: tuple[int, ...]) -> tuple[int, ...]:
    """Kernels see a 2D problem as 3D, with a middle axis of size 1."""
    return tuple(sizes) if len(sizes) == 3 else (sizes[0], 1, sizes[1])
