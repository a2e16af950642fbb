"""iMoCo's last step: one image that, warped by known motion, explains all readouts."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mocoexp.errors import InputError
from mocoexp.models.movie import MotionModel, Movie
from mocoexp.models.regularisers.base import Regulariser
from mocoexp.models.states import StateFields, StaticImage
from mocoexp.models.storage import Storable
from mocoexp.operators.warping.warp import warp, warp_adjoint
from mocoexp.prepare.settings import require_choice, require_number
from mocoexp.stages.common.data_term import GroupFit, StepFit
from mocoexp.stages.common.proximal import ProximalStage


class CompensatedStage(ProximalStage):
    """min Σ_s ½ ‖√W (A_s M_s x - y_s)‖² + regulariser(x), with the warps M_s held fixed.

    The groups s are the breathing states if the motion was found between them; else the
    motion's own time steps.

    order: 1 warps linearly; 3 reads the image as a cubic B-spline.
    resolution: of the image, as a share of the output's.
    exact_adjoint: False puts the warp by the negated field in place of the warp's adjoint.
    """

    needs = ("movie",)
    uses = ("breathing",)

    def __init__(
        self,
        regulariser: Regulariser,
        order: int = 3,
        exact_adjoint: bool = True,
        resolution: float = 1.0,
        **options: Any,
    ) -> None:
        super().__init__(regulariser, **options)
        self.order = require_choice("order", order, (1, 3))
        self.exact_adjoint = exact_adjoint
        self.resolution = require_number("resolution", resolution, 0.01, 4)

    def build(self, inputs: Mapping[str, Any]) -> None:
        earlier: Movie = inputs["movie"]
        if earlier.motion is None:
            raise InputError("iMoCo needs motion. Put a registration or a field stage before it.")
        self.motion: MotionModel = earlier.motion.requires_grad_(False)
        self.steps_per_frame = earlier.steps_per_frame
        self.view = self.data.at_resolution(self.resolution)
        self.memberships = None
        if isinstance(self.motion, StateFields) and "breathing" in inputs:
            self.memberships = inputs["breathing"].memberships()
        self.allocate((1, *self.view.matrix), n_terms=1)

    def start(self) -> Tensor:
        return self._right_side

    @cached_property
    def _right_side(self) -> Tensor:
        """Each group's gridded image, warped back."""
        total, n_groups = torch.zeros_like(self.images), 0
        for fit, field in self._groups():
            total += self._warp_back(fit.right_side, field)
            n_groups += 1
        return total / n_groups

    def normal(self, images: Tensor) -> Tensor:
        return self.gradient_and_loss(images)[0] + self._right_side

    def gradient_and_loss(self, images: Tensor) -> tuple[Tensor, Tensor]:
        total, losses = torch.zeros_like(images), []
        for fit, field in self._groups():
            gradient, loss = fit.gradient_and_loss(warp(images, field, order=self.order))
            total += self._warp_back(gradient, field)
            losses.append(loss)
        return total / len(losses), torch.stack(losses).mean()

    def outputs(self) -> dict[str, Storable]:
        image = StaticImage(self.images[0])
        movie = Movie(
            self.data.n_frames, image, self.motion, None, self.steps_per_frame, self.order
        )
        return {"movie": movie}

    @cached_property
    def _state_fits(self) -> list[GroupFit]:
        assert self.memberships is not None
        n_states, cap = len(self.memberships), self._group_cap(len(self.memberships))
        gain = n_states / float(self.memberships.sum(0)[self.data.fitted].mean().clamp(min=1e-6))
        return [GroupFit(self.view, self.view.stream(row), gain, cap) for row in self.memberships]

    def _groups(self) -> Iterator[tuple[GroupFit | StepFit, Tensor]]:
        """Each group's data term and (1, D, *grid) field. Time steps are too many to keep."""
        if self.memberships is not None:
            assert isinstance(self.motion, StateFields)
            yield from zip(self._state_fits, self.motion.fields.split(1), strict=True)
            return
        n_steps = self.data.n_frames * self.steps_per_frame
        for step in range(n_steps):
            samples = self.view.frames([step], self.steps_per_frame)
            yield (
                StepFit(self.view, samples, n_steps, self._group_cap(n_steps)),
                self.motion(samples.times),
            )

    def _group_cap(self, n_groups: int) -> float | None:
        """All groups sample one image, so the cap holds for the weights of the whole scan."""
        return None if self.weight_cap is None else n_groups * self.weight_cap

    def _warp_back(self, values: Tensor, field: Tensor) -> Tensor:
        if self.exact_adjoint:
            return warp_adjoint(values, field, self.view.matrix, self.order)
        return warp(values, -field, order=self.order)
