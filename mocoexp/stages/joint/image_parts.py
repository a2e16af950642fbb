"""The image models that the joint stage fits together with the motion."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mocoexp.constraints import Index, NonNegative, checked
from mocoexp.models.movie import ImageModel
from mocoexp.models.regularisers.base import Regulariser
from mocoexp.models.regularisers.norms import Tikhonov
from mocoexp.models.subspace import SubspaceImages
from mocoexp.operators.differences import smooth
from mocoexp.operators.grids import resize_fourier
from mocoexp.stages.joint.parts import Group, Instant, Level, Part

# Coefficients of this size have a temporal basis near 1. It is a fraction of bright tissue.
UNIT = 0.1
# Adam's learning rates.
TEMPLATE_RATE, COEFFICIENT_RATE, BASIS_RATE = 0.005, 0.02 * UNIT, 0.1
# Components that are smaller than this are dropped between levels.
MIN_SIZE = 0.003
# A level may have twice the components that the one before kept, and so many more.
FIRST_RANK = 3
# `method.intensity_weight` while the motion is fitted, unless it is given.
USUAL_WEIGHT = 0.04


class ImagePart(Part):
    """An image model with a penalty on its images, in units of their noise."""

    model: ImageModel
    level: Level
    # Whether the fit must reach the output's grid, as no later stage solves for this model.
    needs_all_levels = True

    def __init__(self, regulariser: Regulariser | None) -> None:
        super().__init__()
        self.regulariser = regulariser

    def mean_at(self, times: Tensor) -> Tensor:
        """(B, n) times to the (B or 1, *matrix) mean image of each n."""
        raise NotImplementedError

    def penalties(self, instant: Instant) -> dict[str, Tensor]:
        if self.regulariser is None:
            return {}
        return {
            "image": self.level.noise_gain * self.regulariser(instant.image, instant.image.ndim - 1)
        }


class LowRankImages(ImagePart):
    """A template and low-rank changes of intensity, which keep contrast out of the motion.

    rank: the most components of those changes. weight: on both of their factors, which bounds
    their nuclear norm. learning_rate: multiplies the usual rates.
    """

    model: SubspaceImages
    needs_all_levels = False

    @checked
    def __init__(
        self,
        regulariser: Regulariser | None = None,
        rank: Index = 16,
        weight: NonNegative | None = None,
        learning_rate: NonNegative = 1.0,
    ) -> None:
        super().__init__(regulariser)
        self.max_rank, self.learning_rate = rank, learning_rate
        self.factor_penalty = Tikhonov(USUAL_WEIGHT if weight is None else weight)

    def upsample(self, level: Level) -> None:
        self.level, earlier, matrix = level, level.earlier.images, level.view.matrix
        n_frames = level.view.n_frames
        if not isinstance(earlier, SubspaceImages):
            earlier = SubspaceImages.still(level.earlier.frame(0, aligned=True), n_frames)
        kept = (
            earlier.principal(self.max_rank, MIN_SIZE)
            .at_steps(1)
            .resampled(matrix, matrix, level.order)
        )
        balance = (kept.sizes() / UNIT).sqrt()
        kept.basis.data *= balance
        kept.coefficients.data /= balance.view(-1, *[1] * (len(matrix) + 1))
        # Few components at first, or they would take up what is really motion.
        rank = min(2 * kept.rank + FIRST_RANK, self.max_rank, n_frames - 1)
        noise = torch.randn(max(rank - kept.rank, 0), 2, *matrix, generator=level.generator)
        noise = smooth(noise, len(matrix), max(matrix) / 4).movedim(1, -1)
        noise *= 0.1 * UNIT / noise.square().mean().sqrt()
        self.model = kept.extended(torch.zeros(len(kept.basis), len(noise)), noise)

    def mean_at(self, times: Tensor) -> Tensor:
        return self.model(times)

    def groups(self) -> list[Group]:
        # A fine level has few epochs in which to gain its detail.
        model, scale, is_fine = self.model, self.learning_rate, self.level.index > 1
        return [
            Group([model.template], scale * TEMPLATE_RATE * (2 if is_fine else 1)),
            Group([model.coefficients], scale * COEFFICIENT_RATE),
            Group([model.basis], scale * BASIS_RATE, is_temporal=True),
        ]

    def penalties(self, instant: Instant) -> dict[str, Tensor]:
        coefficients, terms = self.model.coefficients, super().penalties(instant)
        if rank := len(coefficients):
            scale = 2 * rank * self.level.noise_gain / UNIT**2
            terms["intensity"] = scale * self.factor_penalty(coefficients, 0)
        return terms

    def temporal_penalties(self) -> dict[str, Tensor]:
        if not self.model.rank:
            return {}
        scale = self.model.rank * self.level.noise_gain
        return {"intensity_basis": scale * self.factor_penalty(self.model.basis, 0)}


class OwnImages(ImagePart):
    """Any `ImageModel`, such as a neural field. All its parameters step with every batch.

    model: makes it from the output's matrix and the number of frames; None takes the one that the
    stage before gave. It may have `penalty()`, which gives a scalar to add to the cost;
    `project()`, which is called after each step; and `upsample(matrix)`, before each level.
    """

    @checked
    def __init__(
        self,
        model: Callable[..., ImageModel] | None = None,
        regulariser: Regulariser | None = None,
        learning_rate: NonNegative = 0.005,
    ) -> None:
        super().__init__(regulariser)
        self.make_model, self.learning_rate = model, learning_rate

    def upsample(self, level: Level) -> None:
        self.level, geometry = level, level.view.geometry
        if not hasattr(self, "model"):
            make = self.make_model
            self.model = make(geometry.matrix, geometry.n_frames) if make else level.earlier.images
        self._call("upsample", level.view.matrix)

    def mean_at(self, times: Tensor) -> Tensor:
        images = self.model(times.mean(1))
        is_finer = math.prod(self.model.matrix) > math.prod(self.level.view.matrix)
        return resize_fourier(images, self.level.view.matrix) if is_finer else images

    def groups(self) -> list[Group]:
        return [Group(list(self.model.parameters()), self.learning_rate)]

    def penalties(self, instant: Instant) -> dict[str, Tensor]:
        own = self._call("penalty")
        return super().penalties(instant) | ({} if own is None else {"model": own})

    def project(self) -> None:
        self._call("project")

    def _call(self, name: str, *arguments: Any) -> Any:
        return getattr(self.model, name)(*arguments) if hasattr(self.model, name) else None
