"""MoCoLoR: state images, regularised after they have been aligned."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import torch
from torch import Tensor

from mocoexp.constraints import Count, checked
from mocoexp.gating.schedule import schedule_of
from mocoexp.models.aligned_states import ResolvedMovie
from mocoexp.models.regularisers.base import Regulariser
from mocoexp.models.regularisers.norms import singular_values
from mocoexp.models.states import StateFields, StateImages
from mocoexp.models.storage import Storable
from mocoexp.operators.grids import resize_linear
from mocoexp.operators.solvers import Term
from mocoexp.operators.warping.fields import invert_fields
from mocoexp.operators.warping.splines import spline_filter
from mocoexp.operators.warping.warp import warp
from mocoexp.registration.base import Registration
from mocoexp.stages.states import StatesStage


class AlignedStatesStage(StatesStage):
    """min Σ_s ½ ‖√W (A_s x_s - y_s)‖² + regulariser([M_s x_s]), where M_s warps s to state 0.

    The warps start from the earlier movie's motion, if it has any between the same states.
    register_every: epochs between registrations of the present images; None for never.
    order: of the warps, 1 or 3. Linear warps blur, and so hide fine detail from the regulariser.
    """

    uses = ("movie",)
    fields: Tensor
    inverse_fields: Tensor

    @checked
    def __init__(
        self,
        regulariser: Regulariser,
        registration: Registration,
        register_every: Count | None = 3,
        order: Literal[1, 3] = 3,
        **options: Any,
    ) -> None:
        super().__init__(regulariser, "bins", **options)
        self.registration = registration
        self.register_every = register_every
        self.order = order

    def build(self, inputs: Mapping[str, Any]) -> None:
        super().build(inputs)
        for name in ("fields", "inverse_fields"):
            self.register_buffer(
                name, torch.zeros(len(self.images), self.n_axes, *self.view.matrix)
            )
        motion = getattr(inputs.get("movie"), "motion", None)
        if isinstance(motion, StateFields) and len(motion.fields) == len(self.fields):
            self._set_fields(motion.fields)

    @property
    def n_stacks(self) -> float:
        """With both fields, and the warps of the proximal step."""
        return super().n_stacks + 6

    def training_step(self, batch: Tensor, index: int) -> None:
        epoch = self.current_epoch
        if index == 0 and epoch > 0 and self.register_every and epoch % self.register_every == 0:
            magnitudes = self.images.abs()
            self._set_fields(self.registration(magnitudes[0], magnitudes, self.generator(epoch)))
        super().training_step(batch, index)

    def penalty_terms(self) -> list[Term]:
        return [*super().penalty_terms()[:-1], Term(self._aligned_prox)]

    def penalty_values(self) -> dict[str, Tensor]:
        aligned = self.regulariser(self._warp(self.images, self.inverse_fields), self.n_axes)
        return {**super().penalty_values(), "image": aligned}

    def outputs(self) -> dict[str, Storable]:
        schedule = schedule_of(self.breathing, self.data)
        images = StateImages(self.images, schedule)
        motion = StateFields(self.fields.clone(), schedule)
        return {"movie": ResolvedMovie(self.data.n_frames, images, motion)}

    def curves(self) -> dict[str, dict[str, Tensor]]:
        aligned = singular_values(self._warp(self.images, self.inverse_fields), self.n_axes)
        return {title: {**lines, "aligned": aligned} for title, lines in super().curves().items()}

    def _aligned_prox(self, images: Tensor, step: float) -> Tensor:
        aligned = self._warp(images, self.inverse_fields)
        return images + self._warp(self.image_prox(aligned, step) - aligned, self.fields)

    def _warp(self, images: Tensor, fields: Tensor) -> Tensor:
        if self.order == 3:
            images = spline_filter(images, self.n_axes, -1)
        return warp(images, fields, order=self.order)

    def _set_fields(self, fields: Tensor) -> None:
        self.fields.copy_(resize_linear(fields, self.view.matrix))
        self.inverse_fields.copy_(resize_linear(invert_fields(fields), self.view.matrix))
