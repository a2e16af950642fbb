"""Whether a body moves at all: a fit without motion is the rival that the motion has to beat."""

from __future__ import annotations

import math

import torch

from mocoexp.models.motion.mslr_fields import MslrFields
from mocoexp.models.movie import Movie
from mocoexp.models.subspace import SubspaceImages
from mocoexp.operators.warping.splines import spline_filter
from mocoexp.operators.warping.warp import warp
from mocoexp.stages.joint.image_fit import ImageFit

# Standard errors by which the motion must lower the validation error.
SIGNIFICANT = 3.0
# After so few updates, it is enough that a still body leaves so many times the error.
FEW_UPDATES, OBVIOUS = 3, 2.0
# Or a still body must need so many times the edges in its changes of intensity.
MORE_EDGES = 1.25
# That counts only if one of those changes is so many times the noise.
CLEAR_CHANGE = 2.0
# Above this fraction of bright tissue, noise may hide a breath.
MUCH_NOISE = 0.1
N_SAMPLED_TIMES = 32


@torch.no_grad()
def without_motion(movie: Movie) -> Movie:
    """The same images at their mean position, with fields of zero; with none for one frame."""
    images, n_frames, steps = movie.images, movie.n_frames, movie.steps_per_frame
    assert isinstance(images, SubspaceImages)
    parts = [images.template, *images.resampled(images.matrix, images.matrix, 1).coefficients]
    if movie.motion is not None:
        times = torch.linspace(0, n_frames, 2 * N_SAMPLED_TIMES + 1)[1::2]
        field = movie.motion(times).mean(0, keepdim=True)
        moved = (warp(torch.view_as_complex(x)[None], field, images.matrix, 3)[0] for x in parts)
        # Without the blur of the cubic warp.
        parts = [torch.view_as_real(spline_filter(image, image.ndim, -1)) for image in moved]
    stacked = torch.stack(parts)
    images = SubspaceImages(stacked[0], stacked[1:], images.basis.clone(), images.steps_per_frame)
    zero = MslrFields([2] * len(movie.matrix), n_frames, (), 0, steps) if n_frames > 1 else None
    return Movie(n_frames, images, zero, movie.matrix, steps, movie.order, movie.shading)


def is_moving(moving: ImageFit, still: ImageFit, is_converged: bool) -> bool:
    """Whether the motion predicts the validation readouts better, or spares many edges.

    The second test is needed as changes of intensity can imitate motion in a well-sampled scan.
    They do so by changing every edge that moves, which true contrast does not.
    """
    first, second = (fit.readouts.errors[fit.readouts.is_validation] for fit in (moving, still))
    gains = (second / first)[(first > 0) & (second > 0)].log()
    if not is_converged:
        return bool(still.n_updates >= FEW_UPDATES and gains.mean() > math.log(OBVIOUS))
    if len(gains) > 1 and gains.mean().abs() * math.sqrt(len(gains)) > SIGNIFICANT * gains.std():
        return bool(gains.mean() > 0)
    is_changing = bool((still.images.sizes() > CLEAR_CHANGE * still.noise()).any())
    return is_changing and still.roughness() > MORE_EDGES * moving.roughness()


def stillness_warnings(still: ImageFit) -> list[str]:
    """For a scan that shows no motion."""
    if (noise := still.noise()) < MUCH_NOISE:
        return []
    return [
        f"No motion was found, but the noise of the whole scan's image is {noise:.0%} of bright "
        "tissue, which may hide it. The fields are zero, and any motion is a blur."
    ]
