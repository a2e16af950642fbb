"""The numba backends, for CPU tensors: one FFT a coil, or one FFT for all coils."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mocoexp.errors import InputError
from mocoexp.operators.kernels.coil_mixing import exchange_mixed, mixing_matrices
from mocoexp.operators.kernels.gridding import exchange, locate
from mocoexp.operators.kernels.threads import follow_torch_threads
from mocoexp.operators.sense.backend import NOT_FINITE, FactoredMaps, ScaledMaps
from mocoexp.operators.sense.oversampling import N_TAPS, OversampledGrid
from mocoexp.operators.sense.padded_fft import PaddedFft


class Points(NamedTuple):
    corners: np.ndarray
    weights: np.ndarray

    def of(self, frames: slice) -> tuple[np.ndarray, np.ndarray]:
        return self if len(self.corners) == 1 else (self.corners[frames], self.weights[frames])


class _CompiledBackend:
    """The loop over frames and factors. NumPy allocates, because it asks for huge pages."""

    def __init__(self, grid: OversampledGrid, n_coils: int, terms: Sequence[int]) -> None:
        self.matrix, self.n_coils = grid.matrix, n_coils
        self._fft = PaddedFft(grid, overlap=terms[-2] + N_TAPS - 2)
        self._tables = grid.tables().contiguous().numpy()
        places, reach_back = (1, 2, 0)[-len(terms) :], [1 + n // 2 for n in terms]
        self._axes = np.array([places, grid.shape, grid.ratios, reach_back], float).T.copy()

    def locate(self, trajectory: Tensor) -> Points:
        shape = (*trajectory.shape[:2], 3)
        points = Points(np.zeros(shape, np.int32), np.empty((*shape, N_TAPS), np.float32))
        if not locate(trajectory.numpy(), self._axes, self._tables, *points):
            raise InputError(NOT_FINITE)
        return points

    def forward(self, images: Tensor, points: Points) -> Tensor:
        n_threads, values = follow_torch_threads(), images.numpy()
        kspace = np.empty((len(values), self.n_coils, points.corners.shape[1]), np.complex64)
        for frames, coil, factors, spectra in self._batches(len(values), n_threads):
            self._fft.forward(values[frames], factors, spectra, n_threads)
            self._exchange(spectra, points.of(frames), kspace[frames], coil, False, n_threads)
        return torch.from_numpy(kspace)

    def adjoint(self, kspace: Tensor, points: Points) -> Tensor:
        n_threads, values = follow_torch_threads(), kspace.numpy()
        images = np.zeros((len(values), *self.matrix), np.complex64)
        for frames, coil, factors, spectra in self._batches(len(values), n_threads):
            self._exchange(spectra, points.of(frames), values[frames], coil, True, n_threads)
            self._fft.add_adjoint(images[frames], factors, spectra, n_threads)
        return torch.from_numpy(images)

    def _batches(
        self, n_frames: int, n_threads: int
    ) -> Iterator[tuple[slice, int, np.ndarray, np.ndarray]]:
        for first_coil, factors in self._factors():
            for frames, some, spectra in self._fft.batches(n_frames, len(factors), n_threads):
                yield frames, first_coil + some.start, factors[some], spectra

    def _factors(self) -> Iterator[tuple[int, np.ndarray]]:
        raise NotImplementedError

    def _exchange(
        self,
        spectra: np.ndarray,
        points: tuple[np.ndarray, np.ndarray],
        kspace: np.ndarray,
        first_coil: int,
        adjoint: bool,
        n_threads: int,
    ) -> None:
        raise NotImplementedError


class PerCoilBackend(_CompiledBackend):
    """Any maps, and the cheapest for many samples. The maps carry the deapodisation."""

    def __init__(self, grid: OversampledGrid, maps: ScaledMaps) -> None:
        super().__init__(grid, maps.n_coils, [1] * len(grid.matrix))
        self._maps = maps

    def _factors(self) -> Iterator[tuple[int, np.ndarray]]:
        for coils, factors in self._maps:
            yield coils.start, factors.numpy()

    def _exchange(
        self,
        spectra: np.ndarray,
        points: tuple[np.ndarray, np.ndarray],
        kspace: np.ndarray,
        first_coil: int,
        adjoint: bool,
        n_threads: int,
    ) -> None:
        exchange(spectra, self._fft.layout, *points, kspace, first_coil, adjoint, n_threads)


class OneFftBackend(_CompiledBackend):
    """Smooth maps, and the cheapest when a frame has far fewer samples than voxels."""

    def __init__(self, grid: OversampledGrid, maps: FactoredMaps) -> None:
        n_coils, *terms = maps.coefficients.shape
        super().__init__(grid, n_coils, terms)
        coefficients = maps.coefficients.reshape(n_coils, -1, *terms[-2:]).permute(0, 3, 1, 2)
        self._terms = tuple(coefficients.shape[1:])
        self._matrices = mixing_matrices(coefficients.numpy())
        self._common = maps.common.to(torch.complex64).contiguous().numpy()[None]

    def _factors(self) -> Iterator[tuple[int, np.ndarray]]:
        yield 0, self._common

    def _exchange(
        self,
        spectra: np.ndarray,
        points: tuple[np.ndarray, np.ndarray],
        kspace: np.ndarray,
        first_coil: int,
        adjoint: bool,
        n_threads: int,
    ) -> None:
        layout, matrix = self._fft.layout, self._matrices[adjoint]
        exchange_mixed(spectra, layout, *points, kspace, self._terms, matrix, adjoint, n_threads)
