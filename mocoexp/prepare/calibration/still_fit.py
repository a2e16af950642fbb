"""The exact least-squares fit of still, coarse images to the centre of k-space.

What no such images explain is motion, noise, or an error of the scanner. The minimum that
locates a gradient delay is narrow, so the sums are exact and the solve is direct.
"""

from __future__ import annotations

import math
from functools import lru_cache

import torch
from torch import Tensor

RIDGE = 1e-6  # of the number of samples
SPARE_CYCLES = 2.0  # between the fitted k-space and its periodic copy


class StillFit:
    """Images on a ball `support` fields of view wide, seen at (M, D) points within `radius`.

    weights: (M,) factors on the residuals; 0 for points that are predicted and not fitted.
    """

    def __init__(self, points: Tensor, weights: Tensor, radius: float, support: float) -> None:
        self.weights, n_axes = weights.float(), points.shape[1]
        size = math.ceil(support * (2 * radius + SPARE_CYCLES))
        spacing = support / size
        self.voxels, offsets, lags = _ball(size, n_axes)
        self.positions = (offsets * spacing).float()
        self._waves = _Waves(points, (torch.arange(size).double() - (size - 1) / 2) * spacing)
        wide = _Waves(points, torch.arange(1 - size, size).double() * spacing, torch.complex128)
        gram = wide.adjoint(self.weights[None].square().to(torch.complex128))[0][lags]
        gram.diagonal().add_(RIDGE * len(points))
        self._factor = torch.linalg.cholesky(gram)

    def images(self, samples: Tensor) -> Tensor:
        """(B, M) to the (B, voxels) images that explain them best."""
        gridded = self._waves.adjoint(samples * self.weights**2)
        gridded = gridded[:, self.voxels].to(torch.complex128)
        return torch.cholesky_solve(gridded.T, self._factor).T.to(torch.complex64)

    def samples(self, images: Tensor) -> Tensor:
        """(B, voxels) to (B, M)."""
        cube = images.new_zeros(len(images), self._waves.n_voxels)
        cube[:, self.voxels] = images
        return self._waves.forward(cube)

    def slopes(self, images: Tensor) -> Tensor:
        """(D, B, M): the derivative of `samples` along each axis of k-space."""
        return torch.stack([self.samples(images * (-2j * math.pi * x)) for x in self.positions.T])

    def leftover(self, samples: Tensor) -> Tensor:
        """(B, M): the part that no images explain."""
        return (samples - self.samples(self.images(samples))) * self.weights


class _Waves:
    """The Fourier sum from a cube of voxels, factored into its first axis and the rest."""

    def __init__(
        self, points: Tensor, places: Tensor, dtype: torch.dtype = torch.complex64
    ) -> None:
        angles = (-2 * math.pi * points.T[..., None].double() * places).to(dtype.to_real())
        self.first, *others = torch.complex(angles.cos(), angles.sin())
        self.rest = torch.ones(len(points), 1, dtype=dtype)
        for waves in others:
            self.rest = (self.rest[:, :, None] * waves[:, None]).flatten(1)
        self.n_voxels = len(places) * self.rest.shape[1]

    def forward(self, cubes: Tensor) -> Tensor:
        planes = self.rest @ cubes.reshape(-1, self.rest.shape[1]).T
        return (planes.unflatten(1, (len(cubes), -1)) * self.first[:, None]).sum(2).T

    def adjoint(self, samples: Tensor) -> Tensor:
        planes = (samples.T.conj()[:, :, None] * self.first[:, None]).flatten(1)
        return (planes.T @ self.rest).reshape(len(samples), -1).conj()


@lru_cache(maxsize=4)
def _ball(size: int, n_axes: int) -> tuple[Tensor, Tensor, Tensor]:
    """The voxels of a cube that the ball holds, their offsets, and each pair's place among lags."""
    index = torch.cartesian_prod(*[torch.arange(size)] * n_axes).reshape(-1, n_axes)
    offsets = index - (size - 1) / 2
    # A little more than the ball, so that it holds the corners of a 3D field of view.
    voxels = (offsets.norm(dim=1) <= 0.54 * size).nonzero()[:, 0]
    strides = (2 * size - 1) ** torch.arange(n_axes - 1, -1, -1)
    flat = index[voxels] @ strides
    return voxels, offsets[voxels], flat[:, None] - flat + (size - 1) * int(strides.sum())
