"""Another program's images, brought to this scan's intensity and phase, and checked against it.

Only fitted readouts are used, and magnitudes change by one factor at most.
"""

from __future__ import annotations

import itertools
import logging
import math

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from mocoexp.operators.differences import smooth
from mocoexp.prepare.acquisition import Acquisition
from mocoexp.prepare.sharing import fitted_by_frame

MAX_PROBES = 8
# The phase is smoothed over this fraction of the longest side.
PHASE_FRACTION = 0.015
# A series keeps its own phase unless the scan's lowers its residual's energy to this fraction,
# and its own intensity if that is right to within this factor.
BETTER, NEAR = 0.8, 2.0
# Another orientation is named if it leaves at most this fraction of the gridded image unexplained.
BETTER_TURNED = 0.5

log = logging.getLogger(__name__)


@torch.no_grad()
def match(images: Tensor, data: Acquisition) -> list[str]:
    """Change complex (frames or 1, *matrix) images in place. Returns the reasons for doubt."""
    gridded = data.gridded()
    is_magnitude = not any(image.imag.any() for image in images)
    total = sum((image.abs() for image in images), start=torch.zeros(()))
    doubts = _orientation_doubts(total, gridded.abs())
    # Coil maps fix the image's phase only up to a smooth function, which each program chooses.
    length = PHASE_FRACTION * max(data.matrix)
    phase = smooth(gridded * images.mean(0).conj(), gridded.ndim, length).sgn()
    (own_gain, own_left), (gain, left) = (_fit(images, x, data) for x in (torch.ones(()), phase))
    if left < BETTER * own_left:
        log.info("The series was given the smooth phase that this run's coil maps imply.")
        images *= phase
        if is_magnitude and not data.fitted.all():
            doubts.append(
                "The series holds magnitudes only, and was given the phase of the gridded image. "
                "So its errors in k-space may be higher than its method deserves; PSNR is not "
                "affected. Save the complex images."
            )
    else:
        gain = own_gain
    if gain > 0 and not 1 / NEAR < gain < NEAR:
        log.info("The series was multiplied by %.3g, to the intensity of the other methods.", gain)
        images *= gain
    return doubts


def _fit(images: Tensor, phase: Tensor, data: Acquisition) -> tuple[float, float]:
    """The gain that best predicts a few frames' readouts, and the fraction of energy left."""
    groups, products = fitted_by_frame(data), torch.zeros(3, dtype=torch.float64)
    for frame in torch.linspace(0, data.n_frames - 1, MAX_PROBES).long().unique():
        samples = data.readouts(groups[frame])
        root = samples.weights.sqrt()[:, None]
        image = images[frame % len(images)] * phase
        seen, measured = (
            torch.view_as_real(root * values).flatten().double()
            for values in (data.sense(samples).forward(image[None]), samples.kspace)
        )
        products += torch.stack([seen @ seen, seen @ measured, measured @ measured])
    energy, overlap, total = products.clamp(min=1e-100).tolist()
    return overlap / energy, 1 - overlap**2 / (energy * total)


def _orientation_doubts(mean: Tensor, gridded: Tensor) -> list[str]:
    """A transposed or mirrored series has the right shape, and would just score badly."""
    axes, step = range(mean.ndim), math.ceil(max(mean.shape) / 64)
    coarse = [-(-n // step) for n in mean.shape]
    mean, gridded = interpolate(torch.stack([mean, gridded])[None], coarse, mode="area")[0]
    left = {}
    for order, count in itertools.product(itertools.permutations(axes), range(len(axes) + 1)):
        if (turned := mean.permute(order)).shape == gridded.shape:
            for flips in itertools.combinations(axes, count):
                pair = torch.stack([turned.flip(flips).flatten(), gridded.flatten()])
                left[order, flips] = 1 - float(torch.corrcoef(pair)[0, 1].nan_to_num().relu()) ** 2
    order, flips = min(left, key=left.__getitem__)
    if left[order, flips] >= BETTER_TURNED * left[tuple(axes), ()]:
        return []
    changes = [f"its image axes in the order {list(order)}"] * (order != tuple(axes))
    changes += [f"axis {axis} reversed" for axis in flips]
    return [
        f"The series seems to be turned or mirrored: it is far more like the scan with "
        f"{' and '.join(changes)}. It was scored as it is. Mend the file, and run again."
    ]
