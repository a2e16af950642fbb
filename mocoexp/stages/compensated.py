"""iMoCo's last step: one image that, warped by known motion, explains all readouts."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor

from mocoexp.constraints import Resolution, checked
from mocoexp.errors import InputError
from mocoexp.models.movie import MotionModel, Movie
from mocoexp.models.regularisers.base import Regulariser
from mocoexp.models.states import StateFields, StaticImage
from mocoexp.models.storage import Storable
from mocoexp.operators.warping.warp import warp, warp_adjoint
from mocoexp.prepare.sizes import Sizes, image_bytes
from mocoexp.stages.common.data_term import DataTerm, NormalEquations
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

    @checked
    def __init__(
        self,
        regulariser: Regulariser,
        order: Literal[1, 3] = 3,
        exact_adjoint: bool = True,
        resolution: Resolution = 1.0,
        **options: Any,
    ) -> None:
        super().__init__(regulariser, **options)
        self.order = order
        self.exact_adjoint = exact_adjoint
        self.resolution = resolution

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

    def footprint(self, sizes: Sizes) -> float:
        view = sizes.view(self.resolution)
        warping = 3 * image_bytes(view) + sizes.warp_bytes()
        return sizes.equations_bytes(view, sizes.n_states) + max(
            warping, self.solver_bytes(sizes, view, 1)
        )

    def start(self) -> Tensor:
        return self._right_side

    @cached_property
    def _right_side(self) -> Tensor:
        """Each group's gridded image, warped back."""
        return -self.energy_and_gradient(None)[1]

    def normal(self, images: Tensor) -> Tensor:
        return self.energy_and_gradient(images)[1] + self._right_side

    def energy_and_gradient(self, images: Tensor | None) -> tuple[Tensor, Tensor]:
        device, energies = self.data.device, []
        total = torch.zeros_like(self.images, device=device)
        images = None if images is None else images.to(device)
        for term, field in self._groups():
            field = field.to(device)
            seen = None if images is None else warp(images, field, order=self.order)
            energy, gradient = term.energy_and_gradient(seen)
            total += self._warp_back(gradient, field)
            energies.append(energy)
        home = self.images.device
        return torch.stack(energies).mean().to(home), total.div_(len(energies)).to(home)

    def outputs(self) -> dict[str, Storable]:
        image = StaticImage(self.images[0])
        movie = Movie(
            self.data.n_frames, image, self.motion, None, self.steps_per_frame, self.order
        )
        return {"movie": movie}

    @cached_property
    def _state_equations(self) -> list[NormalEquations]:
        assert self.memberships is not None
        n_states, cap = len(self.memberships), self._group_cap(len(self.memberships))
        gain = n_states / float(self.memberships.sum(0)[self.data.fitted].mean().clamp(min=1e-6))
        return [
            NormalEquations(self.view, self.view.stream(row), gain, cap) for row in self.memberships
        ]

    def _groups(self) -> Iterator[tuple[NormalEquations | DataTerm, Tensor]]:
        """Each group's data term and (1, D, *grid) field. Time steps are too many to keep."""
        if self.memberships is not None:
            assert isinstance(self.motion, StateFields)
            yield from zip(self._state_equations, self.motion.fields.split(1), strict=True)
            return
        n_steps = self.data.n_frames * self.steps_per_frame
        for step in range(n_steps):
            samples = self.view.frames([step], self.steps_per_frame)
            yield (
                DataTerm(self.view, samples, n_steps, self._group_cap(n_steps)),
                self.motion(samples.times.to(self.images.device)),
            )

    def _group_cap(self, n_groups: int) -> float | None:
        """All groups sample one image, so the cap holds for the weights of the whole scan."""
        return None if self.weight_cap is None else n_groups * self.weight_cap

    def _warp_back(self, values: Tensor, field: Tensor) -> Tensor:
        if self.exact_adjoint:
            return warp_adjoint(values, field, self.view.matrix, self.order)
        return warp(values, -field, order=self.order)
