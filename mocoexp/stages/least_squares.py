"""CG-SENSE."""

from __future__ import annotations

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
from mocoexp.operators.solvers import Search, conjugate_gradient_step, inner
from mocoexp.prepare.sizes import Sizes, image_bytes
from mocoexp.stages.base import Stage
from mocoexp.stages.common.data_term import NormalEquations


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

    @torch.no_grad()
    def training_step(self, batch: Tensor, index: int) -> None:
        stored, equations = torch.view_as_complex(self.search), self.equations
        right_side = equations.right_side
        if self.current_epoch == 0:
            stored[1:] = right_side
        damping = self.regulariser.weight * self.power
        search = conjugate_gradient_step(
            lambda x: equations.normal(x) + damping * x, Search(*stored), right_side
        )
        stored.copy_(torch.stack(search))
        twice = equations.data_energy - inner(search.solution, search.residual + right_side).sum()
        penalty = self.regulariser(search.solution * self.power.sqrt(), len(self.data.matrix))
        self.record(data=twice / (2 * right_side.numel()) - penalty, image=penalty)

    def outputs(self) -> dict[str, Storable]:
        image = StaticImage(torch.view_as_complex(self.search)[0, 0])
        return {"movie": Movie(self.data.n_frames, image)}
