"""Compressed sensing of one image, or of one image for each breathing state."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor

from mocoexp.constraints import Index, NonNegative, Resolution, Share, checked
from mocoexp.errors import InputError
from mocoexp.gating.schedule import gated_schedule, schedule_of
from mocoexp.models.breathing import Breathing
from mocoexp.models.movie import Movie
from mocoexp.models.regularisers.base import Regulariser
from mocoexp.models.regularisers.norms import singular_values
from mocoexp.models.regularisers.smoothness import SquaredDifferences, TotalVariation
from mocoexp.models.states import StateImages, StaticImage
from mocoexp.models.storage import Storable
from mocoexp.operators.solvers import Term, soft_threshold
from mocoexp.prepare.sizes import Sizes
from mocoexp.stages.common.data_term import NormalEquations
from mocoexp.stages.common.proximal import ProximalStage

USUAL_ROUNDINGS = (1e-3, 0.01)  # total variation's defaults, in its class and in its YAML file


class StatesStage(ProximalStage):
    """min Σ_s ½ ‖√W (A_s x_s - y_s)‖² + regulariser(x) + across_states(x_{s+1} - x_s).

    gating: none fits one image to all readouts; soft, one image to readouts weighted by how far
        they are from exhalation; bins, an image to each state.
    across_states: total variation, which is not rounded here, or squared differences of any order.
    resolution: of the images, as a share of the output's; but they keep `least_size` voxels
        along the longest side, if the output has them.
    soft_share, soft_decay: as in `Breathing.soft_gates`.
    """

    @checked
    def __init__(
        self,
        regulariser: Regulariser,
        gating: Literal["none", "soft", "bins"] = "bins",
        across_states: Regulariser | None = None,
        resolution: Resolution = 1.0,
        least_size: Index = 0,
        soft_share: Share = 0.3,
        soft_decay: NonNegative = 1.0,
        **options: Any,
    ) -> None:
        super().__init__(regulariser, **options)
        self.gating = gating
        self.needs = () if gating == "none" else ("breathing",)
        self.across_states, self.across_order = across_states, _order_of(across_states)
        self.resolution = resolution
        self.least_size = least_size
        self.soft_share = soft_share
        self.soft_decay = soft_decay

    def build(self, inputs: Mapping[str, Any]) -> None:
        self.view = self.data.at_resolution(self._resolution(self.data.matrix))
        self.memberships = torch.ones(1, self.data.n_readouts)
        if self.gating != "none":
            self.breathing: Breathing = inputs["breathing"]
            if self.gating == "bins":
                self.memberships = self.breathing.memberships()
            else:
                self.memberships = self.breathing.soft_gates(self.soft_share, self.soft_decay)[None]
        if len(self.memberships) == 1:
            self.across_states = None
        n_terms = 1 + (self.across_states is not None)
        self.allocate((len(self.memberships), *self.view.matrix), n_terms)

    def ignored_keys(self, given: set[str]) -> dict[str, str]:
        keys = ["soft_share", "soft_decay"] * (self.gating != "soft")
        keys += ["across_states"] * (self.gating != "bins")
        return dict.fromkeys(keys, f"it has no part in gating={self.gating}")

    def footprint(self, sizes: Sizes) -> float:
        view = sizes.view(self._resolution(sizes.matrix))
        n_images = sizes.n_states if self.gating == "bins" else 1
        return sizes.equations_bytes(view, n_images) + self.solver_bytes(sizes, view, n_images)

    @property
    def n_stacks(self) -> float:
        return super().n_stacks + 2 * (self.across_states is not None)

    @cached_property
    def equations(self) -> list[NormalEquations]:
        shares = self.memberships[:, self.data.fitted].mean(1).clamp(min=1e-6).tolist()
        return [
            NormalEquations(self.view, self.view.stream(row), 1 / share, self.weight_cap)
            for row, share in zip(self.memberships, shares, strict=True)
        ]

    def start(self) -> Tensor:
        """The gridded image of all states: blurred, but with few streaks."""
        used = self.memberships.sum(0)
        return self.view.gridded(used / used[self.data.fitted].mean().clamp(min=1e-6))

    def normal(self, images: Tensor) -> Tensor:
        mapped = torch.empty_like(images)
        for state, equations in enumerate(self.equations):
            mapped[state] = equations.normal(images[state, None].to(self.data.device))
        return mapped

    def energy_and_gradient(self, images: Tensor) -> tuple[Tensor, Tensor]:
        total, gradients = images.real.new_zeros(()), torch.empty_like(images)
        for state, equations in enumerate(self.equations):
            image = images[state, None].to(self.data.device)
            energy, gradients[state] = equations.energy_and_gradient(image)
            total += energy.to(images.device)
        return total, gradients

    def penalty_terms(self) -> list[Term]:
        if self.across_states is None:
            return super().penalty_terms()
        return [
            Term(self._shrink, self._differences, self._differences_adjoint, 4**self.across_order),
            *super().penalty_terms(),
        ]

    def penalty_values(self) -> dict[str, Tensor]:
        if self.across_states is None:
            return super().penalty_values()
        power = 1 if isinstance(self.across_states, TotalVariation) else 2
        across = self.across_states.weight * (self._differences(self.images).abs() ** power).mean()
        return {**super().penalty_values(), "states": across}

    def outputs(self) -> dict[str, Storable]:
        if self.gating == "none":
            return {"movie": Movie(self.data.n_frames, StaticImage(self.images[0]))}
        if self.gating == "soft":
            schedule = gated_schedule(self.memberships[0], self.data)
        else:
            schedule = schedule_of(self.breathing, self.data)
        return {"movie": Movie(self.data.n_frames, StateImages(self.images, schedule))}

    def curves(self) -> dict[str, dict[str, Tensor]]:
        if len(self.images) == 1:
            return {}
        return {"Singular values": {"not aligned": singular_values(self.images, self.n_axes)}}

    def _shrink(self, differences: Tensor, step: float) -> Tensor:
        assert self.across_states is not None
        if isinstance(self.across_states, TotalVariation):
            return soft_threshold(differences, step * self.across_states.weight)
        return differences / (1 + 2 * step * self.across_states.weight)

    def _differences(self, images: Tensor) -> Tensor:
        """As many as there are states; those that would close a loop that is not there are 0."""
        for _ in range(self.across_order):
            images = images.roll(-1, 0).sub_(images)
        images[-self.across_order :] *= self.breathing.is_cyclic
        return images

    def _differences_adjoint(self, differences: Tensor) -> Tensor:
        if not self.breathing.is_cyclic:
            differences = differences.clone()
            differences[-self.across_order :] = 0
        for _ in range(self.across_order):
            differences = differences.roll(1, 0).sub_(differences)
        return differences

    def _resolution(self, matrix: Sequence[int]) -> float:
        return max(self.resolution, min(1, self.least_size / max(matrix)))


def _order_of(across_states: Regulariser | None) -> int:
    """Of the differences across states. A setting that they could not honour is refused."""
    if type(across_states) is SquaredDifferences:
        return across_states.order
    if across_states is None:
        return 1
    if type(across_states) is not TotalVariation:
        raise InputError("Across states, use regulariser/temporal=tv, differences or acceleration.")
    if across_states.rounding not in USUAL_ROUNDINGS or across_states.edge < math.inf:
        raise InputError(
            "Across states, total variation is taken exactly, so its rounding and edge would "
            "change nothing. Set only regulariser.temporal.weight."
        )
    return 1
