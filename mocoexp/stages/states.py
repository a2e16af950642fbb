"""Compressed sensing of one image, or of one image for each breathing state."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mocoexp.errors import InputError
from mocoexp.models.breathing import Breathing
from mocoexp.models.movie import Movie
from mocoexp.models.regularisers.base import Regulariser
from mocoexp.models.regularisers.norms import singular_values
from mocoexp.models.regularisers.smoothness import SquaredDifferences, TotalVariation
from mocoexp.models.states import StateImages, StaticImage
from mocoexp.models.storage import Storable
from mocoexp.operators.solvers import Term, soft_threshold
from mocoexp.prepare.settings import require_choice, require_number
from mocoexp.stages.common.data_term import GroupFit
from mocoexp.stages.common.proximal import ProximalStage


class StatesStage(ProximalStage):
    """min Σ_s ½ ‖√W (A_s x_s - y_s)‖² + regulariser(x) + across_states(x_{s+1} - x_s).

    gating: none fits one image to all readouts; soft, one image to readouts weighted by how far
        they are from exhalation; bins, an image to each state.
    across_states: only its kind (absolute or squared differences) and weight count.
    resolution: of the images, as a share of the output's; but they keep `least_size` voxels
        along the longest side, if the output has them.
    soft_share, soft_decay: as in `Breathing.soft_gates`.
    """

    def __init__(
        self,
        regulariser: Regulariser,
        gating: str = "bins",
        across_states: Regulariser | None = None,
        resolution: float = 1.0,
        least_size: int = 0,
        soft_share: float = 0.3,
        soft_decay: float = 1.0,
        **options: Any,
    ) -> None:
        super().__init__(regulariser, **options)
        self.gating = require_choice("gating", gating, ("none", "soft", "bins"))
        self.needs = () if gating == "none" else ("breathing",)
        if not isinstance(across_states, TotalVariation | SquaredDifferences | None):
            raise InputError("Across states, use regulariser/temporal=tv or differences.")
        self.across_states = across_states
        self.resolution = require_number("resolution", resolution, 0.01, 4)
        self.least_size = require_number("least_size", least_size, 0)
        self.soft_share = require_number("soft_share", soft_share, 0, 1)
        self.soft_decay = require_number("soft_decay", soft_decay, 0)

    def build(self, inputs: Mapping[str, Any]) -> None:
        self.view = self.data.at_resolution(
            max(self.resolution, min(1, self.least_size / max(self.data.matrix)))
        )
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

    @cached_property
    def fits(self) -> list[GroupFit]:
        shares = self.memberships[:, self.data.fitted].mean(1).clamp(min=1e-6).tolist()
        return [
            GroupFit(self.view, self.view.stream(row), 1 / share, self.weight_cap)
            for row, share in zip(self.memberships, shares, strict=True)
        ]

    def start(self) -> Tensor:
        """The gridded image of all states: blurred, but with few streaks."""
        used = self.memberships.sum(0)
        return self.view.gridded(used / used[self.data.fitted].mean().clamp(min=1e-6))

    def normal(self, images: Tensor) -> Tensor:
        return torch.cat([fit.normal(x) for fit, x in zip(self.fits, images.split(1), strict=True)])

    def gradient_and_loss(self, images: Tensor) -> tuple[Tensor, Tensor]:
        pairs = [
            fit.gradient_and_loss(x) for fit, x in zip(self.fits, images.split(1), strict=True)
        ]
        gradients, losses = zip(*pairs, strict=True)
        return torch.cat(gradients), torch.stack(losses).mean()

    def penalty_terms(self) -> list[Term]:
        if self.across_states is None:
            return super().penalty_terms()
        return [
            Term(self._shrink, self._differences, self._differences_adjoint, 4),
            *super().penalty_terms(),
        ]

    def penalty_values(self) -> dict[str, Tensor]:
        if self.across_states is None:
            return super().penalty_values()
        power = 1 if isinstance(self.across_states, TotalVariation) else 2
        across = self.across_states.weight * (self._differences(self.images).abs() ** power).mean()
        return {**super().penalty_values(), "states": across}

    def outputs(self) -> dict[str, Storable]:
        if self.gating != "bins":
            return {"movie": Movie(self.data.n_frames, StaticImage(self.images[0]))}
        images = StateImages(self.images, self.breathing.state_of_frame)
        return {"movie": Movie(self.data.n_frames, images)}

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
        differences = images.roll(-1, 0).sub_(images)
        differences[-1] *= self.breathing.is_cyclic
        return differences

    def _differences_adjoint(self, differences: Tensor) -> Tensor:
        images = differences.roll(1, 0).sub_(differences)
        if not self.breathing.is_cyclic:
            images[0] -= differences[-1]
            images[-1] += differences[-1]
        return images
