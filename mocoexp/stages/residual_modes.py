"""What a warped template leaves unexplained, as far as it recurs with the body's shape."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from mocoexp.constraints import Count, NonNegative, Positive, checked
from mocoexp.models.corrected import CorrectedImages
from mocoexp.models.motion.mslr_fields import MslrFields
from mocoexp.models.storage import Storable
from mocoexp.models.template import MAX_MODE_VOXELS, Template
from mocoexp.operators.warping.splines import spline_filter
from mocoexp.operators.wiener import filter_halves
from mocoexp.prepare.sizes import Sizes, image_bytes
from mocoexp.stages.base import Stage
from mocoexp.stages.common.data_term import DataTerm
from mocoexp.stages.common.like_instants import (
    mean_look,
    pooled_samples,
    shape_courses,
    shared_warps,
)
from mocoexp.stages.common.motion_settings import (
    USUAL_LAST_GRIDS,
    TimeSteps,
    settings_of,
)


class ResidualModesStage(Stage):
    """Adds intensity modes whose time courses are smooth functions of the deformation.

    One pass carries each residual back to the template, and sums it into the modes of one of two
    random halves of the time steps. A Wiener filter then keeps what the halves agree on, so the
    scan's own noise sets the strength. conf/stage/residual_modes.yaml describes the arguments.
    """

    needs = ("movie",)
    needs_time_order = True
    is_finishing = True
    sums: Tensor

    @checked
    def __init__(
        self,
        rank: Count = 10,
        width: Positive = 1.0,
        sharing: TimeSteps | None = None,
        least_size: NonNegative = 0.0,
    ) -> None:
        super().__init__(epochs=1)
        self.rank, self.width = rank, width
        self.least_size = least_size
        self.sharing = settings_of(TimeSteps, sharing, {})

    def build(self, inputs: Mapping[str, Any]) -> None:
        self.movie = movie = inputs["movie"].requires_grad_(False)
        self.view, matrix = self.data.on_matrix(movie.matrix), movie.images.matrix
        n_steps = movie.n_frames * movie.steps_per_frame
        courses, self.groups = torch.zeros(n_steps, 0), []
        if isinstance(movie.motion, MslrFields) and isinstance(movie.images, Template):
            rank = min(self._rank_for(matrix), n_steps // 8)
            courses = shape_courses(movie.motion, rank, self.width, self.generator("shapes"))
        if courses.shape[1]:
            shared = shared_warps(movie, self.sharing, self.generator("appearances"))
            self.groups = shared or list(torch.arange(n_steps)[:, None])
            self.n_items = len(self.groups)
        else:
            self.skip()
        self.half_of_step = torch.randperm(n_steps, generator=self.generator("halves")) % 2
        modes = torch.zeros(courses.shape[1], *matrix, 2)
        self.corrected = CorrectedImages(movie.images, modes, courses, movie.steps_per_frame)
        # The first half is summed in the modes themselves.
        self.register_buffer("sums", torch.zeros_like(modes), persistent=False)

    def footprint(self, sizes: Sizes) -> float:
        view = sizes.view(USUAL_LAST_GRIDS.resolution_for(sizes.matrix))
        held = (2 * self._rank_for(view) + 1) * image_bytes(view)
        return held + sizes.data_bytes(view, 5 * image_bytes(view))

    def training_step(self, batch: Tensor, index: int) -> None:
        movie, group = self.movie, self.groups[int(batch)]
        times = ((group + 0.5) / movie.steps_per_frame).to(self.device)[None]
        image, field = mean_look(movie.images, movie.motion, times)
        seen = movie.render(image := image.detach().requires_grad_(), field, times[:, 0])
        for half, sums in enumerate((self.corrected.modes, self.sums)):
            if len(steps := group[self.half_of_step[group] == half]):
                samples, _ = pooled_samples(self.view, steps[None], movie.steps_per_frame)
                _, gradient = DataTerm(self.view, samples).energy_and_gradient(seen.detach())
                (gradient,) = torch.autograd.grad(seen, image, gradient, retain_graph=True)
                courses = self.corrected.courses[steps.to(self.device)].mean(0)
                sums.flatten(1).addr_(courses, torch.view_as_real(gradient).flatten(), alpha=-1)

    @torch.no_grad()
    def end_epoch(self, means: dict[str, float]) -> None:
        template, output = self.movie.images, self.data.geometry.matrix
        n_axes, matrix = len(output), template.matrix
        # A change of brightness has the template's phase; filtered apart, it has half the noise.
        phase = template.slow_phase()
        gain = math.prod(matrix) / math.prod(self.view.matrix)
        gain /= self.data.on_matrix(matrix).coil_power()
        for halves in zip(self.corrected.modes, self.sums, strict=True):
            mode, other = (torch.view_as_complex(x).mul_(phase.conj()).mul_(gain) for x in halves)
            mode.real.copy_(filter_halves((mode.real, other.real), output))
            mode.imag.copy_(filter_halves((mode.imag, other.imag), output))
            if self.movie.order == 3:
                # A cubic warp has blurred the residual once, and will blur the mode again.
                mode.copy_(spline_filter(mode, n_axes, -2))
            mode.mul_(phase)
        self.log("size", self._sizes().norm())

    def outputs(self) -> dict[str, Storable]:
        corrected, movie = self.corrected, self.movie
        if not (is_kept := self._sizes() > self.least_size).any():
            return {"movie": movie}
        parts = corrected.modes[is_kept], corrected.courses[:, is_kept], movie.steps_per_frame
        finished = type(movie)(
            **movie.settings() | {"images": CorrectedImages(movie.images, *parts)}
        )
        finished.load_state_dict(dict(movie.named_parameters(recurse=False)), strict=False)
        return {"movie": finished.to(movie.device)}

    def _rank_for(self, matrix: tuple[int, ...]) -> int:
        return min(self.rank, max(1, MAX_MODE_VOXELS // math.prod(matrix)))

    def _sizes(self) -> Tensor:
        """(rank,): each mode's root mean square, as a share of bright tissue."""
        modes = self.corrected.modes.flatten(1)
        return modes.norm(dim=1) / math.sqrt(modes.shape[1] / 2)
