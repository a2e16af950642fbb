"""The temporal basis of the changes of intensity: candidates to try, and those worth keeping."""

from __future__ import annotations

import math

import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from mocoexp.models.motion.mslr_fields import MslrFields
from mocoexp.models.movie import MotionModel
from mocoexp.models.subspace import SubspaceImages
from mocoexp.operators.differences import smooth
from mocoexp.stages.common.like_instants import shape_courses

N_LANDMARKS = 512
# So many of the functions found so far are also tried smoothed, over so many frames.
N_SMOOTHED, SMOOTHING_FRAMES = 4, 1.0
# The kernel between time steps is this many times narrower than the scan is long.
TIME_WIDTHS = 12
# Changes are ranked by their energy within about a voxel, raised to this power.
SALIENCE = 3.0


@torch.no_grad()
def candidates(
    images: SubspaceImages,
    motion: MotionModel | None,
    n_of_time: int,
    n_of_motion: int,
    generator: torch.Generator,
) -> Tensor:
    """(time steps, any): orthogonal to each other and to the images' basis, with mean square 1.

    n_of_time: smooth functions of time and of the contrast so far, as a small lesion's curve is.
    n_of_motion: smooth functions of the deformation. What a warp cannot explain, such as vessels
        that pass through a slice, comes back whenever the body has the same shape.
    """
    n_steps = len(images.basis)
    known = torch.cat([torch.ones(n_steps, 1), images.basis.cpu()], 1)
    found = [_of_time(images, known, generator)[:, : min(n_of_time, n_steps - known.shape[1])]]
    if n_of_time:
        found.append(3 * _smoothed(images)[:, :N_SMOOTHED])
    if isinstance(motion, MslrFields) and motion.rank and n_of_motion:
        found.append(shape_courses(motion, min(n_of_motion, n_steps // 8), 1.0, generator).cpu())
    functions = _without(torch.cat(found, 1), known)
    directions, sizes, _ = torch.linalg.svd(functions, full_matrices=False)
    return directions[:, sizes > 0.1 * math.sqrt(n_steps)] * math.sqrt(n_steps)


@torch.no_grad()
def salient_axes(coefficients: Tensor) -> Tensor:
    """(K, K): orthonormal rows that mix (K, *grid, 2) coefficients, the largest local change first.

    Principal components go by the energy in the whole body, of which a lesion has less than the
    noise. Here each row follows what the rows before it have left where that is largest.
    """
    left, axes = coefficients.clone(), torch.eye(len(coefficients), device=coefficients.device)
    for first in range(len(left) - 1):
        energy = smooth(left[first:].square().sum((0, -1)), left.ndim - 2, 0.7)
        weights = (energy / energy.max().clamp(min=1e-30)) ** (SALIENCE / 2)
        rows = (left[first:] * weights[..., None]).flatten(1)
        turn = torch.linalg.eigh((rows @ rows.T).double()).eigenvectors.flip(1).T.float()
        left[first:], axes[first:] = torch.tensordot(turn, left[first:], 1), turn @ axes[first:]
    return axes


def _of_time(images: SubspaceImages, known: Tensor, generator: torch.Generator) -> Tensor:
    """The principal components of a Gaussian kernel between the time steps, less what is known."""
    n_steps, sizes = len(known), images.sizes().cpu()
    contrast = _smoothed(images) * sizes / sizes.norm().clamp(min=1e-12)
    points = torch.cat([torch.linspace(0, TIME_WIDTHS, n_steps)[:, None], contrast], 1)
    landmarks = points[torch.randperm(n_steps, generator=generator)[:N_LANDMARKS]]
    likeness = (-torch.cdist(points, landmarks).square() / 2).exp()
    return torch.linalg.svd(_without(likeness, known), full_matrices=False).U * math.sqrt(n_steps)


def _smoothed(images: SubspaceImages) -> Tensor:
    """The basis so far, without the noise that it has from frame to frame."""
    width = SMOOTHING_FRAMES * images.steps_per_frame
    return torch.from_numpy(
        gaussian_filter1d(images.basis.detach().cpu().numpy(), width, 0, mode="nearest")
    )


def _without(functions: Tensor, known: Tensor) -> Tensor:
    orthonormal = torch.linalg.qr(known).Q
    return functions - orthonormal @ (orthonormal.T @ functions)
