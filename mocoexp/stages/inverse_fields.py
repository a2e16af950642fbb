"""Learn the fields that carry each frame back to the template."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal

import torch
from torch import Tensor

from mocoexp.constraints import Count, NonNegative, Range, Resolution, checked
from mocoexp.models.motion.mslr_fields import MslrFields
from mocoexp.models.regularisers.base import Regulariser
from mocoexp.models.states import StaticImage
from mocoexp.models.storage import Storable
from mocoexp.models.template import start_template
from mocoexp.operators.grids import scaled_matrix
from mocoexp.operators.warping.warp import warp
from mocoexp.stages.common.field_fit import FieldFit, require_mslr_fields

START_SIZE = 0.1


class InverseFieldsStage(FieldFit):
    """Minimise mean |template - warp(warp(template, forward), inverse)|² plus penalties.

    regularisers: `field` acts on a batch's first deformation, and the fields pick up the others.
    strength: multiplies every penalty.
    start: `negated` forward fields, or `zero`.
    resolution, max_size: the template's grid, as in the other stages.
    """

    needs = ("movie",)
    gives = ("inverse_motion",)

    @checked
    def __init__(
        self,
        optimiser: Callable[..., torch.optim.Optimizer],
        regularisers: Mapping[str, Regulariser | None],
        epochs: Count = 10,
        batches: Count = 25,
        strength: NonNegative = 1.0,
        start: Literal["negated", "zero"] = "negated",
        resolution: Resolution = 0.5,
        max_size: Annotated[int, Range(8)] | None = None,
    ) -> None:
        super().__init__(optimiser, epochs, batches)
        self.regularisers = {
            name: term for name, term in regularisers.items() if term and term.weight
        }
        self.strength, self.start = strength, start
        self.resolution, self.max_size = resolution, max_size or math.inf

    def build(self, inputs: Mapping[str, Any]) -> None:
        movie, geometry = inputs["movie"], self.data.geometry
        self.forward_fields = require_mslr_fields(movie.motion, "invert").requires_grad_(False)
        resolution = min(self.resolution, self.max_size / max(geometry.matrix))
        matrix = scaled_matrix(geometry.matrix, resolution)
        template = start_template(movie, geometry, 3, self.generator("template"), matrix)
        self.template = StaticImage(torch.view_as_complex(template.image.data)).requires_grad_(
            False
        )
        if self.start == "zero":
            fields = MslrFields(**self.forward_fields.settings())
            fields.factors.randomise(START_SIZE, self.generator("start"))
        else:
            fields = copy.deepcopy(self.forward_fields)
            for group in fields.temporal_groups().values():
                for factor in group:
                    factor.data.neg_()
        self.prepare_fit(fields, max(math.prod(matrix), math.prod(fields.grid)))

    def outputs(self) -> dict[str, Storable]:
        return {"inverse_motion": self.fields}

    def batch_terms(self, times: Tensor) -> dict[str, Tensor]:
        template = self.template(times)
        inverse = self.fields(times)
        # The target goes through the same splines, or the fields would try to undo their blur.
        still = inverse.new_zeros(1, *inverse.shape[1:])
        returned, kept = (
            warp(warp(template, there, order=3), back, order=3)
            for there, back in ((self.forward_fields(times), inverse), (still, still))
        )
        terms = self.fields.spatial_penalties(self.regularisers)
        if "field" in self.regularisers:
            n_axes = len(self.fields.grid)
            deformation = self.fields.typical_deformations(times[:1], inverse[:1])
            points = deformation.new_tensor(self.fields.grid).view(-1, *[1] * n_axes)
            terms["field"] = self.regularisers["field"](deformation * points, n_axes)
        error = torch.view_as_real(returned - kept).square().mean() * 2
        return {"round_trip": error} | {name: self.strength * term for name, term in terms.items()}

    def epoch_terms(self) -> dict[str, Tensor]:
        terms = self.fields.temporal_penalties(self.regularisers)
        return {name: self.strength * term for name, term in terms.items()}
