"""Coil maps that leave no dark spot.

Tissue whose phase winds quickly echoes far from the centre of k-space. Maps from the centre alone
do not see it, or take up its phase and pass through zero. The ratios between the coils' images show
the sensitivities at any phase, so they can judge the maps, and replace them.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from mocoexp.operators.sense.coil_maps import PERIOD, CoilMaps
from mocoexp.operators.sense.series import FourierSeries, apply_separably
from mocoexp.prepare.jsense import DEFAULT_TERMS, roughness

N_PATCHES = {2: 24, 3: 12}  # along an axis
BRIGHT = 0.2  # of bright tissue's level
MIN_KEPT = 0.85
EARLIER_WEIGHT = 0.1  # of the dimmest tissue's
SMOOTHNESS = 1e-6


class Mended(NamedTuple):
    """New maps, with the fraction of the signal that the old ones and they keep at worst."""

    maps: CoilMaps
    kept_before: float
    kept: float


def mended_maps(maps: CoilMaps, coil_images: Tensor) -> Mended | None:
    """None if the maps keep the signal of the (C, *grid) images, or if no others do better."""
    patches = _Patches(coil_images)
    if (before := patches.min_kept(maps)) >= MIN_KEPT:
        return None
    after = patches.min_kept(mended := patches.fit_maps(maps))
    return Mended(mended, before, after) if after > max(0.8, (1 + before) / 2) else None


class _Patches:
    """The strongest combination of the coils in each patch of the image, and its power."""

    def __init__(self, coil_images: Tensor) -> None:
        n_axes = coil_images.ndim - 1
        self.images = coil_images / coil_images.abs().max()
        self.grid = [max(1, min(N_PATCHES[n_axes], n // 2)) for n in coil_images.shape[1:]]
        self._windows = [*map(_window, self.grid, coil_images.shape[1:])]
        rows = [self._pooled(image * self.images.conj()) for image in self.images]
        powers, vectors = torch.linalg.eigh(torch.stack(rows).flatten(2).permute(2, 0, 1))
        self.vectors = vectors[..., -1].T.unflatten(1, self.grid)
        # Noise and streaks have no single strongest combination.
        is_clean = powers[:, -1] > 0.8 * powers.sum(1)
        self.power = powers[:, -1].reshape(self.grid)
        self.min_level = BRIGHT * torch.quantile(self.power, 0.95).sqrt()
        self.is_tissue = is_clean.reshape(self.grid) & (self.power > self.min_level**2)

    def min_kept(self, maps: CoilMaps) -> float:
        """The least fraction of a bright voxel's signal, by the strongest combination near it."""
        nearest = torch.meshgrid(*[window.argmax(0) for window in self._windows], indexing="ij")
        vectors = self.vectors[(slice(None), *nearest)]
        is_bright = (vectors.conj() * self.images).sum(0).abs() > self.min_level
        kept = (maps.dense(self.images.shape[1:]).conj() * vectors).sum(0).abs()
        kept = kept[is_bright & self.is_tissue[nearest]]
        return float(kept.min()) if len(kept) else 1.0

    def fit_maps(self, earlier: CoilMaps) -> CoilMaps:
        """A smooth series through the patches' vectors, each of which may take any phase.

        Where the patches are too dim to tell, it follows the earlier maps.
        """
        vectors = torch.where(self.is_tissue, self.vectors, earlier.dense(self.grid))
        floor = EARLIER_WEIGHT * self.min_level
        n_axes, weights = len(self.grid), torch.where(self.is_tissue, self.power.sqrt(), floor)
        terms = [min(DEFAULT_TERMS[n_axes], 2 * n // 3 + 1) for n in self.grid]
        series = FourierSeries(terms, self.grid, [PERIOD] * n_axes)
        gram = series.gram(weights)
        gram.diagonal().add_(weights.sum() * (SMOOTHNESS * roughness(terms).flatten() + 1e-7))
        factor, smooth = torch.linalg.cholesky(gram), self._reference()
        for _ in range(20):
            aligned = vectors * (vectors.conj() * smooth).sum(0).sgn()
            target = series.adjoint((weights * aligned).to(torch.complex128))
            coefficients = torch.cholesky_solve(target.flatten(1).T, factor).T.reshape(target.shape)
            smooth = series.forward(coefficients := coefficients.to(torch.complex64))
        return CoilMaps(coefficients.contiguous())

    def _reference(self) -> Tensor:
        """(C, 1, ...): a virtual coil that sees all tissue, so that its phase has no pole there."""
        vectors = self.vectors[:, self.is_tissue]
        reference = torch.linalg.eigh(vectors @ vectors.mH).eigenvectors[:, -1]
        for _ in range(50):
            seen = reference.conj() @ vectors
            pull = (vectors * seen.sgn().conj() / (seen.abs() + 0.05)).sum(1)
            reference = reference + 0.3 * pull / pull.norm()
            reference = reference / reference.norm()
        return reference.view(-1, *[1] * len(self.grid))

    def _pooled(self, values: Tensor) -> Tensor:
        """Means over overlapping patches, which are centred on the voxels of `grid`."""
        return apply_separably(self._windows, values)


def _window(n_patches: int, n_voxels: int) -> Tensor:
    """(patches, voxels): triangles that reach to the neighbouring patches' centres."""
    centres, places = ((torch.arange(n) - n // 2) / n for n in (n_patches, n_voxels))
    heights = (1 - n_patches * (centres[:, None] - places).abs()).clamp(min=0)
    return heights / heights.sum(1, keepdim=True)
