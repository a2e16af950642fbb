"""CG-SENSE."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mocoexp.constraints import Count, checked
from mocoexp.errors import InputError
from mocoexp.models.movie import Movie
from mocoexp.models.regularisers.base import Regulariser
from mocoexp.models.regularisers.norms import Tikhonov
from mocoexp.models.states import StaticImage
from mocoexp.models.storage import Storable
from mocoexp.operators.solvers import Search, conjugate_gradient, conjugate_gradient_step, inner
from mocoexp.prepare.sizes import Sizes, image_bytes
from mocoexp.stages.base import Stage
from mocoexp.stages.common.data_term import NormalEquations

WEIGHT_DIVISORS = (3, 10, 30)
PILOT_STEPS = 10

log = logging.getLogger(__name__)


class LeastSquaresStage(Stage):
    """Conjugate gradients on (AᴴWA + λp) x = AᴴWy: one image for the scan, one step an epoch.

    p is the maps' power at each voxel. It is 1 unless whitening made it uneven, and then λ alone
    would shade the image.
    """

    search: Tensor

    @checked
    def __init__(self, regulariser: Regulariser, epochs: Count = 10) -> None:
        super().__init__(epochs)
        if not (isinstance(regulariser, Tikhonov) and regulariser.has_prox):
            raise InputError(
                "Conjugate gradients solve linear problems, so they need "
                "regulariser/image=tikhonov. For other regularisers use method=l1_wavelet."
            )
        self.regulariser = regulariser

    def build(self, inputs: Mapping[str, Any]) -> None:
        self.register_buffer("search", torch.zeros(3, 1, *self.data.matrix, 2))

    def footprint(self, sizes: Sizes) -> float:
        view = sizes.matrix
        return sizes.equations_bytes(view) + 3 * image_bytes(view)

    @cached_property
    def equations(self) -> NormalEquations:
        return NormalEquations(self.data, self.data.stream())

    @cached_property
    def power(self) -> Tensor:
        return self.data.coil_power()

    @cached_property
    def weight(self) -> float:
        """λ: the user's, or else the usual one, lowered for as long as the image gets sparser.

        A weight damps noise, but also what the coils can hardly unfold, which stays as a ghost.
        Both spread signal to where there is none.
        """
        weight = usual = self.regulariser.weight
        if self.regulariser.given_weight is not None:
            return weight
        lowest = self._spread(usual)
        for divisor in WEIGHT_DIVISORS:
            if not (spread := self._spread(usual / divisor)) < lowest:
                break
            weight, lowest = usual / divisor, spread
        log.info("The weight %.2g gives the sparsest image (regulariser.image.weight).", weight)
        return weight

    def _spread(self, weight: float) -> float:
        """The sum of the roots of the magnitudes, once the weight's dimming is undone."""
        normal, right_side = self.equations.normal, self.equations.right_side
        image = conjugate_gradient(
            lambda x: normal(x) + weight * self.power * x, right_side, iterations=PILOT_STEPS
        )
        gain = inner(image, right_side).sum() / inner(image, normal(image)).sum()
        return float((gain * image).abs().sqrt().sum())

    @torch.no_grad()
    def training_step(self, batch: Tensor, index: int) -> None:
        stored, equations = torch.view_as_complex(self.search), self.equations
        right_side = equations.right_side
        if self.current_epoch == 0:
            stored[1:] = right_side
        damping = self.weight * self.power
        search = conjugate_gradient_step(
            lambda x: equations.normal(x) + damping * x, Search(*stored), right_side
        )
        stored.copy_(torch.stack(search))
        twice = equations.data_energy - inner(search.solution, search.residual + right_side).sum()
        shaded = search.solution * self.power.sqrt()
        penalty = self.weight * self.regulariser.penalty(shaded, len(self.data.matrix))
        self.record(data=twice / (2 * right_side.numel()) - penalty, image=penalty)

    def outputs(self) -> dict[str, Storable]:
        image = StaticImage(torch.view_as_complex(self.search)[0, 0])
        return {"movie": Movie(self.data.n_frames, image)}
