"""Arithmetic on latents, which are (time steps, latent_size) in time order."""

from __future__ import annotations

import torch
from torch import Tensor

# Directions that move the fields less than this share of the strongest are not magnified further.
LEAST_EFFECT = 0.02
# Steps larger than this quantile, such as bulk moves, count less the larger they are.
USUAL_STEP = 0.7
# Latents that vary by less than this share of the first do not count as a change of pose.
LEAST_POSE = 0.1
N_ROUNDS = 10


def breathing_axes(latents: Tensor, metric: Tensor) -> Tensor:
    """An invertible matrix A such that the first column of latents @ A is the breath.

    metric: M, such that a step d of the latent moves the fields by a mean square of dᵀ M d.

    The breath is the direction in which the fields usually travel furthest, less the offsets that
    come with a change of pose. It rises on a breath in, as people rest longest after breathing
    out. The other columns hold what is left, largest first. One unit of the first moves the
    fields by a root mean square of about 1, and one unit of another by at least that.
    """
    effects, directions = torch.linalg.eigh(metric)
    if len(latents) < 3 or not effects[-1] > 1e-12:
        return torch.eye(len(metric), dtype=metric.dtype)
    axes = directions * effects.clamp(min=LEAST_EFFECT**2 * effects[-1]).sqrt()
    centred = latents - latents.mean(0)
    steps = centred.diff(dim=0) @ axes
    sizes = steps.norm(dim=1, keepdim=True).clamp(min=1e-12)
    axes = axes @ _principal_directions(steps * (sizes.quantile(USUAL_STEP) / sizes).clamp(max=1))
    if len(metric) > 1:
        axes[:, 1:] = axes[:, 1:] @ _principal_directions(centred @ axes[:, 1:])
        first, others = centred @ axes[:, 0], centred @ axes[:, 1:]
        ridge = LEAST_POSE**2 * first.square().sum() + 1e-12
        axes[:, 0] -= axes[:, 1:] @ (first @ others / (others.square().sum(0) + ridge))
    return axes * torch.where((centred @ axes).pow(3).sum(0) < 0, -1, 1)


def _principal_directions(rows: Tensor) -> Tensor:
    return torch.linalg.eigh(rows.T @ rows).eigenvectors.flip(1)


def bin_latents(latents: Tensor, n_bins: int) -> list[Tensor]:
    """The time steps in each of at most `n_bins` clusters of like latents; none is empty.

    K-means from points that lie far apart, so that a rare pose or a deep breath has its own bin.
    It draws no random numbers, so that a resumed fit finds the same bins.
    """
    centres = latents.mean(0, keepdim=True)
    distances = (latents - centres).norm(dim=1)
    for _ in range(min(n_bins, len(latents)) - 1):
        furthest = latents[distances.argmax()][None]
        centres = torch.cat([centres, furthest])
        distances = distances.minimum((latents - furthest).norm(dim=1))
    for _ in range(N_ROUNDS):
        nearest = torch.cdist(latents, centres).argmin(1)
        _, nearest, counts = nearest.unique(return_inverse=True, return_counts=True)
        sums = latents.new_zeros(len(counts), latents.shape[1]).index_add(0, nearest, latents)
        centres = sums / counts[:, None]
    return list(nearest.argsort(stable=True).split(counts.tolist()))
