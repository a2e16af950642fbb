"""The numba backends' twins in plain torch, for any device. The tests check each by the other."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from mocoexp.operators.sense.backend import FactoredMaps, ScaledMaps, require_finite
from mocoexp.operators.sense.oversampling import N_TABLE_STEPS, N_TAPS, OversampledGrid

POINTS_AT_ONCE = 2**24  # grid points gathered in one go, which bounds the temporary memory


class _Stencil:
    """Between a spectrum and, for each sample, its values at `terms` whole steps around it."""

    def __init__(self, grid: OversampledGrid, terms: Sequence[int], device: torch.device) -> None:
        self.grid, self.terms = grid, tuple(terms)
        self._tables = grid.tables().to(device)
        # Each corner of an image, and its place in a padded one whose origin is at index 0.
        halves = [
            (
                (slice(n // 2, n), slice(0, n - n // 2)),
                (slice(0, n // 2), slice(size - n // 2, size)),
            )
            for n, size in zip(grid.matrix, grid.shape, strict=True)
        ]
        self._corners = [tuple(zip(*corner, strict=True)) for corner in itertools.product(*halves)]

    def spectrum(self, image: Tensor, factor: Tensor) -> Tensor:
        padded = image.new_zeros(self.grid.shape)
        for corner, place in self._corners:
            padded[place].addcmul_(image[corner], factor[corner])
        return torch.fft.fftn(padded).flatten()

    def add_image(self, image: Tensor, spectrum: Tensor, factor: Tensor) -> None:
        """Add the adjoint of `spectrum`."""
        padded = torch.fft.ifftn(spectrum.view(self.grid.shape), norm="forward")
        for corner, place in self._corners:
            image[corner].addcmul_(padded[place], factor[corner].conj())

    def gather(self, spectrum: Tensor, trajectory: Tensor) -> Tensor:
        """(M, terms) from a flat spectrum, for a trajectory (M, D)."""
        index, filters = self._neighbourhoods(trajectory)
        values = spectrum[index]
        for matrices in filters:  # each pass filters the first axis and makes it the last
            values = values.reshape(len(index), matrices.shape[2], -1).mT @ matrices.mT
        return values.flatten(1)

    def add_scattered(self, spectrum: Tensor, trajectory: Tensor, values: Tensor) -> None:
        index, filters = self._neighbourhoods(trajectory)
        for matrices in filters:
            values = values.reshape(len(index), matrices.shape[1], -1).mT @ matrices
        as_real = torch.view_as_real(values.flatten())
        torch.view_as_real(spectrum).index_add_(0, index.flatten(), as_real)

    def chunks(self, n_samples: int) -> Iterator[slice]:
        step = max(1, POINTS_AT_ONCE // math.prod(n + N_TAPS - 1 for n in self.terms))
        return (slice(start, start + step) for start in range(0, n_samples, step))

    def _neighbourhoods(self, trajectory: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Flat indices (M, points), and for each axis banded matrices (M, terms, points)."""
        index = trajectory.new_zeros((len(trajectory), 1), dtype=torch.long)
        filters = []
        for axis, (size, n_terms) in enumerate(zip(self.grid.shape, self.terms, strict=True)):
            position = trajectory[:, axis] * self.grid.ratios[axis]
            step = (position - position.floor()) * N_TABLE_STEPS
            row = step.long().clamp(0, N_TABLE_STEPS - 1)
            table = self._tables[axis]
            taps = torch.lerp(table[row], table[row + 1], (step - row)[:, None])
            n_points = n_terms + N_TAPS - 1
            padded = torch.nn.functional.pad(taps, (n_terms - 1, n_terms - 1))
            filters.append(padded.unfold(1, n_points, 1).flip(1).to(torch.complex64))
            reach = torch.arange(n_points, device=index.device) - 1 - n_terms // 2
            points = (position.floor().long()[:, None] + reach) % size
            index = (index[:, :, None] * size + points[:, None]).flatten(1)
        return index, filters


class PlainBackend:
    """One FFT for all coils if the maps are factored; else one a coil, with a one-term stencil."""

    def __init__(self, grid: OversampledGrid, maps: FactoredMaps | ScaledMaps) -> None:
        self._maps = maps
        if isinstance(maps, FactoredMaps):
            self.n_coils, *terms = maps.coefficients.shape
            self._mixing = maps.coefficients.flatten(1)
        else:
            self.n_coils, terms = maps.n_coils, [1] * len(grid.matrix)
            self._mixing = torch.ones((1, 1), dtype=torch.complex64, device=maps.device)
        self._stencil = _Stencil(grid, terms, self._mixing.device)

    def locate(self, trajectory: Tensor) -> Tensor:
        require_finite(trajectory)
        return trajectory

    def forward(self, images: Tensor, points: Tensor) -> Tensor:
        kspace = images.new_empty(len(images), self.n_coils, points.shape[1])
        for coils, factor in self._factors():
            for frame, image in enumerate(images):
                spectrum = self._stencil.spectrum(image, factor)
                for chunk in self._stencil.chunks(points.shape[1]):
                    patches = self._stencil.gather(spectrum, points[frame % len(points), chunk])
                    kspace[frame, coils, chunk] = self._mixing @ patches.T
                del spectrum  # before the next one is made
        return kspace

    def adjoint(self, kspace: Tensor, points: Tensor) -> Tensor:
        grid = self._stencil.grid
        images = kspace.new_zeros(len(kspace), *grid.matrix)
        for coils, factor in self._factors():
            for frame, image in enumerate(images):
                spectrum = kspace.new_zeros(math.prod(grid.shape))
                for chunk in self._stencil.chunks(points.shape[1]):
                    patches = kspace[frame, coils, chunk].T @ self._mixing.conj()
                    trajectory = points[frame % len(points), chunk]
                    self._stencil.add_scattered(spectrum, trajectory, patches)
                self._stencil.add_image(image, spectrum, factor)
        return images

    def _factors(self) -> Iterator[tuple[slice, Tensor]]:
        if isinstance(self._maps, FactoredMaps):
            yield slice(None), self._maps.common
        else:
            for coil, factor in enumerate(self._maps.each_coil()):
                yield slice(coil, coil + 1), factor
