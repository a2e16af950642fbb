"""One NUFFT a coil by other libraries: finufft on the CPU, SigPy on NumPy or CuPy."""

from __future__ import annotations

import logging
from contextlib import nullcontext
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from mocoexp.errors import InputError
from mocoexp.operators.sense.backend import ScaledMaps, require_finite
from mocoexp.operators.sense.reference import ReferenceNufft

FINUFFT_TOLERANCE = 2e-4
SIGPY_OVERSAMPLING, SIGPY_WIDTH = 1.375, 4  # SigPy's own 1.25 and 4 err by 0.8% in 3D

log = logging.getLogger(__name__)


class _CoilByCoil:
    """The loop over frames and coils, around one image's NUFFT."""

    def __init__(self, maps: ScaledMaps) -> None:
        self.maps = maps

    def locate(self, trajectory: Tensor) -> Tensor:
        require_finite(trajectory)
        return trajectory

    def forward(self, images: Tensor, points: Tensor) -> Tensor:
        points = points.expand(len(images), -1, -1)
        kspace = images.new_empty(len(images), self.maps.n_coils, points.shape[1])
        for image, trajectory, frame in zip(images, points, kspace, strict=True):
            state = self._start(trajectory)
            for coil, sensitivity in enumerate(self.maps.each_coil()):
                frame[coil] = self._transform(image * sensitivity, state)
        return kspace

    def adjoint(self, kspace: Tensor, points: Tensor) -> Tensor:
        points = points.expand(len(kspace), -1, -1)
        images = kspace.new_zeros(len(kspace), *self.maps.matrix)
        for image, trajectory, frame in zip(images, points, kspace, strict=True):
            state = self._start(trajectory)
            for samples, sensitivity in zip(frame, self.maps.each_coil(), strict=True):
                image.addcmul_(self._transform_back(samples, state), sensitivity.conj())
        return images

    def _start(self, trajectory: Tensor) -> Any:
        return trajectory

    def _transform(self, image: Tensor, state: Any) -> Tensor:
        raise NotImplementedError

    def _transform_back(self, samples: Tensor, state: Any) -> Tensor:
        raise NotImplementedError


class FinufftBackend(_CoilByCoil):
    """The most accurate backend. Its maps carry the scale 1 / sqrt(voxels)."""

    def _start(self, trajectory: Tensor) -> Any:
        nufft = ReferenceNufft(self.maps.matrix, 1, FINUFFT_TOLERANCE, torch.get_num_threads())
        return nufft.locate(trajectory.numpy())

    def _transform(self, image: Tensor, state: Any) -> Tensor:
        return torch.from_numpy(state.forward(image.numpy()))

    def _transform_back(self, samples: Tensor, state: Any) -> Tensor:
        return torch.from_numpy(state.adjoint(samples.numpy()))


class SigpyBackend(_CoilByCoil):
    """SigPy on the tensors' own memory, shared through DLPack: with CuPy on CUDA, else NumPy."""

    def _transform(self, image: Tensor, state: Tensor) -> Tensor:
        return _call_sigpy("nufft", image, state)

    def _transform_back(self, samples: Tensor, state: Tensor) -> Tensor:
        return _call_sigpy("nufft_adjoint", samples, state, oshape=self.maps.matrix)


@cache
def cupy_works(device: torch.device) -> bool:
    """Whether SigPy runs on this GPU. CuPy may import and yet lack the compiler or cuFFT."""
    if find_spec("cupy") is None:
        return False
    try:
        image = torch.ones(8, 8, dtype=torch.complex64, device=device)
        (centre,) = _call_sigpy("nufft", image, torch.zeros(1, 2, device=device)).tolist()
        if abs(centre - 8) > 0.2:
            raise ArithmeticError(f"a transform gave {centre:.3g} in place of 8")
    except Exception as error:
        log.warning(
            "CuPy is installed but does not work (%s), so plain torch takes its place. "
            "Install mocoexp[gpu] for CUDA 12, or mocoexp[gpu13] for CUDA 13.",
            error,
        )
        return False
    return True


def _allocate_from_torch(cuda: Any, device: torch.device, size: int) -> Any:
    """CuPy's own pool would keep freed memory from torch, and torch's from CuPy."""
    owner = torch.empty(max(size, 1), dtype=torch.uint8, device=device)
    return cuda.MemoryPointer(cuda.UnownedMemory(owner.data_ptr(), size, owner, device.index), 0)


def _call_sigpy(name: str, values: Tensor, trajectory: Tensor, **options: Any) -> Tensor:
    import sigpy

    if values.is_cuda and not sigpy.config.cupy_enabled:
        raise InputError(
            "SigPy needs CuPy on a GPU, and `import cupy` fails. Install the CuPy build for "
            f"torch's CUDA {torch.version.cuda}, or uninstall CuPy and use the SENSE backend auto."
        )
    device = sigpy.Device(values.device.index if values.is_cuda else -1)
    pool: Any = nullcontext()
    if values.is_cuda:
        cuda = device.xp.cuda
        pool = cuda.using_allocator(partial(_allocate_from_torch, cuda, values.device))
    with device, pool:  # DLPack orders the two libraries' streams; by default they share one
        arrays = [device.xp.from_dlpack(tensor) for tensor in (values, trajectory)]
        result = getattr(sigpy, name)(
            *arrays, oversamp=SIGPY_OVERSAMPLING, width=SIGPY_WIDTH, **options
        )
        return torch.from_dlpack(result)
