"""One NUFFT a coil by other libraries: finufft on the CPU, SigPy on NumPy or CuPy."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mocoexp.errors import InputError
from mocoexp.operators.sense.backend import ScaledMaps, require_finite

FINUFFT_TOLERANCE = 2e-4
SIGPY_OVERSAMPLING, SIGPY_WIDTH = 1.375, 4  # SigPy's own 1.25 and 4 err by 0.8% in 3D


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
        import finufft

        plan = finufft.Plan(
            2,
            self.maps.matrix,
            eps=FINUFFT_TOLERANCE,
            dtype="complex64",
            upsampfac=1.25,
            nthreads=torch.get_num_threads(),
            fftw=64,  # FFTW_ESTIMATE
            showwarn=0,
        )
        cycles = trajectory.numpy() / np.array(self.maps.matrix, np.float32)
        plan.setpts(*np.ascontiguousarray(2 * math.pi * (cycles - np.rint(cycles)).T))
        return plan

    def _transform(self, image: Tensor, state: Any) -> Tensor:
        return torch.from_numpy(state.execute(image.numpy()))

    def _transform_back(self, samples: Tensor, state: Any) -> Tensor:
        return torch.from_numpy(state.execute_adjoint(samples.numpy()))


class SigpyBackend(_CoilByCoil):
    """SigPy on the tensors' own memory, shared through DLPack: with CuPy on CUDA, else NumPy."""

    def _transform(self, image: Tensor, state: Tensor) -> Tensor:
        return _call_sigpy("nufft", image, state)

    def _transform_back(self, samples: Tensor, state: Tensor) -> Tensor:
        return _call_sigpy("nufft_adjoint", samples, state, oshape=self.maps.matrix)


def _call_sigpy(name: str, values: Tensor, trajectory: Tensor, **options: Any) -> Tensor:
    import sigpy

    if values.is_cuda and not sigpy.config.cupy_enabled:
        raise InputError(
            "SigPy needs CuPy on a GPU, and `import cupy` fails. Install the CuPy build for "
            f"torch's CUDA {torch.version.cuda}, or uninstall CuPy and use the SENSE backend auto."
        )
    device = sigpy.Device(values.device.index if values.is_cuda else -1)
    with device:  # DLPack orders the two libraries' streams; by default they share one
        arrays = [device.xp.from_dlpack(tensor) for tensor in (values, trajectory)]
        result = getattr(sigpy, name)(
            *arrays, oversamp=SIGPY_OVERSAMPLING, width=SIGPY_WIDTH, **options
        )
        return torch.from_dlpack(result)
