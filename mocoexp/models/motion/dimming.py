"""A movie whose lungs keep their mass, and so dim as they fill."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from mocoexp.models.movie import Movie
from mocoexp.operators.differences import smooth
from mocoexp.operators.gains import Dimming
from mocoexp.operators.warping.fields import jacobian_determinant

# Tissue counts as half airy at this share of bright tissue, until the fit finds a better level.
START_LEVEL = 0.15
# A little above that, so that the lung's vessels count as lung.
LUNG_LEVEL = 0.2


class DimmingMovie(Movie, kind="dimming_movie"):
    """frame = warped image × (1 + strength × airy × (J - 1)), where J = det(I + grad u).

    airy = 1 / (1 + (|warped image| / level)⁴). It only says where the lung is, and so passes no
    gradient to the image. `dimming` holds the strength, which is 1 for a lung that keeps its mass,
    and the logarithm of level / START_LEVEL.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.dimming = nn.Parameter(torch.zeros(2))

    @property
    def strength(self) -> float:
        return float(self.dimming.data[0])

    @torch.no_grad()
    def keep_physical(self) -> None:
        """Air adds no signal, and expansion takes away no more than its share."""
        self.dimming[0].clamp_(0, 1)

    def dimming_by(self, fields: Tensor) -> Dimming:
        change = self.dimming[0] * (jacobian_determinant(fields) - 1)
        return change, START_LEVEL * self.dimming[1].exp()


def lung_share(image: Tensor, grid: Sequence[int]) -> Tensor:
    """(*grid): 1 where the tissue around a point is mostly airy, and 0 where it is solid."""
    airy = local_means(1 / (1 + (image.abs() / LUNG_LEVEL) ** 4), grid)
    return ((smooth(airy, len(grid), 1.0) - 0.3) / 0.3).clamp(0, 1)


def local_means(values: Tensor, grid: Sequence[int]) -> Tensor:
    """The mean of real (*matrix) values around each point of a grid."""
    pool = functional.adaptive_avg_pool3d if len(grid) == 3 else functional.adaptive_avg_pool2d
    return pool(values[None], tuple(grid))[0]  # type: ignore[arg-type]


def divergence(fields: Tensor) -> Tensor:
    """(B, 1, *grid): the change of volume, to first order, of (B, D, *grid) fields in points."""
    slopes = (torch.gradient(part, dim=1 + axis)[0] for axis, part in enumerate(fields.unbind(1)))
    return torch.stack(list(slopes)).sum(0)[:, None]
