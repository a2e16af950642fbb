"""Solve for the template, with the motion held."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from mocoexp.constraints import Count, NonNegative, Positive, checked
from mocoexp.models.regularisers.base import Regulariser
from mocoexp.models.regularisers.norms import Tikhonov
from mocoexp.models.storage import Storable
from mocoexp.models.template import Template
from mocoexp.operators.grids import crop_or_pad, resize_linear, scaled_matrix
from mocoexp.prepare.sizes import Sizes, image_bytes
from mocoexp.stages.base import Stage
from mocoexp.stages.common.data_term import DataTerm, PoweredWeights
from mocoexp.stages.common.like_instants import mean_look, pooled_samples, shared_warps
from mocoexp.stages.common.motion_settings import (
    MAX_BATCH_VOXELS,
    USUAL_BATCHES,
    USUAL_LAST_GRIDS,
    TimeSteps,
    settings_of,
)
from mocoexp.stages.common.template_step import TemplateProblem, heldout_losses, mean_response

# The weights that are tried lie this factor apart, and at most so many of it from the first.
TRIAL_FACTOR, MOST_TRIAL_STEPS = 2.5, 3
MOST_TRIAL_VOXELS = 2**19

log = logging.getLogger(__name__)


class RefineTemplateStage(Stage):
    """Minimises the motion stage's cost over the template alone, without its stochastic noise.

    An epoch sums the data term's gradient over the whole scan. Many cheap steps then solve a
    problem that has this gradient, and a convolution for its curvature.
    conf/stage/refine_template.yaml describes the arguments.
    """

    needs = ("movie",)
    needs_time_order = True
    is_finishing = True
    factor: Tensor
    halves: Tensor
    response: Tensor | None

    @checked
    def __init__(
        self,
        optimiser: Callable[..., torch.optim.Optimizer],
        regulariser: Regulariser | None,
        strength: NonNegative = 1.0,
        epochs: Count = 2,
        steps: Count = 50,
        damping: Positive = 1.5,
        weight_power: NonNegative = 0.75,
        phase_weight: Positive = 1.0,
        choose_from: Positive | None = None,
        sharing: TimeSteps | None = None,
    ) -> None:
        super().__init__(epochs)
        self.make_optimiser, self.n_steps = optimiser, steps
        self.regulariser, self.strength = regulariser or Tikhonov(0), strength
        self.damping, self.weight_power, self.phase_weight = damping, weight_power, phase_weight
        self.chooses = self.regulariser.weight * strength == choose_from
        self.sharing = settings_of(TimeSteps, sharing, {})

    def build(self, inputs: Mapping[str, Any]) -> None:
        self.movie = movie = inputs["movie"].requires_grad_(False)
        self.view = self.data.on_matrix(movie.matrix)
        self.register_buffer("factor", torch.tensor(float(self.strength)))
        if not (isinstance(movie.images, Template) and movie.images.matrix == movie.matrix):
            log.info("The stage before gave no template on the grid of its frames, to refine.")
            self.skip()
            return
        n_steps = movie.n_frames * movie.steps_per_frame
        self.weigh = PoweredWeights(
            self.view, movie.steps_per_frame, self.weight_power, self.generator("probe")
        )
        self.groups = shared_warps(movie, self.sharing, self.generator("appearances"))
        self.n_items = len(self.groups or range(n_steps))
        self.shares_items = self.n_items >= 2 * USUAL_BATCHES
        if self.groups is None:
            fitting = MAX_BATCH_VOXELS // math.prod(movie.matrix)
            self.batch_size = max(1, min(n_steps // (2 * USUAL_BATCHES), fitting))
        self.chooses &= self.n_items >= 4
        self.register_buffer("halves", torch.zeros(2, *movie.matrix, 2), persistent=False)
        self.register_buffer("response", None, persistent=False)

    def footprint(self, sizes: Sizes) -> float:
        view = sizes.view(USUAL_LAST_GRIDS.resolution_for(sizes.matrix))
        return sizes.data_bytes(view, 6 * image_bytes(view)) + 4 * image_bytes(view)

    def outputs(self) -> dict[str, Storable]:
        return {"movie": self.movie}

    def training_step(self, batch: Tensor, index: int) -> None:
        movie = self.movie
        steps = batch[:, None] if self.groups is None else self.groups[int(batch)][None]
        samples, times = pooled_samples(self.view, steps, movie.steps_per_frame)
        if movie.motion is None:
            images, fields = movie.images(times[:, 0]), None
        else:
            images, fields = mean_look(movie.images, movie.motion, times)
        seen = movie.render(images := images.detach().requires_grad_(), fields, times[:, 0])
        term = DataTerm(self.view, samples._replace(weights=self.weigh(samples.weights)))
        energy, gradient = term.energy_and_gradient(seen.detach())
        for part in torch.autograd.grad(seen, images, gradient)[0]:
            self.halves[index % 2] += torch.view_as_real(part)
        n_batches = self.trainer.num_training_batches * self.n_processes
        self.record(data=energy * (n_batches / math.prod(movie.matrix)))

    @torch.no_grad()
    def end_epoch(self, means: dict[str, float]) -> None:
        residual = math.sqrt(means["data"])
        super().end_epoch({"data": residual})
        self.sum_over_processes([self.halves])
        problem, weight = self._problem(), residual * self.weigh.noise_gain
        if self.chooses and self.current_epoch == 0:
            noise = torch.view_as_complex(self.halves[1])
            self.factor.mul_(self._best_factor(problem, noise, weight * self.strength))
            log.info("Held-out readouts choose the image weight %.2g.", self._weight)
        problem.gain.mul_(math.sqrt(self.damping))
        change = self._solve(problem, weight * float(self.factor)).mul_(problem.gain.sgn())
        self.movie.images.image.add_(torch.view_as_real(change))
        self.halves.zero_()
        self.log("weight", self._weight)

    @property
    def _weight(self) -> float:
        return self.regulariser.weight * float(self.factor)

    def _problem(self) -> TemplateProblem:
        """Without the template's slow phase. The halves become their sum and their difference."""
        movie, template = self.movie, self.movie.images
        if self.response is None:
            self.response = mean_response(self.view, self.weigh, movie.order)
        times = torch.arange(movie.n_frames, device=self.device)[None] + 0.5
        gain = template.slow_phase()
        image = template.mean_at(times)[0] * gain.conj()
        first, second = torch.view_as_complex(self.halves).mul_(gain.conj())
        first.add_(second)
        second.mul_(-2).add_(first)
        gain.mul_(self.view.coil_power().sqrt_())
        if movie.shading is not None:
            gain.mul_(resize_linear(movie.shading(times[0, :1])[0].abs(), movie.matrix))
        parts = image, first, self.response, gain
        return TemplateProblem(*parts, self.phase_weight, self.regulariser)

    def _solve(self, problem: TemplateProblem, weight: float) -> Tensor:
        return problem.solve(weight, self.make_optimiser, self.n_steps)

    def _best_factor(self, problem: TemplateProblem, noise: Tensor, weight: float) -> float:
        """Walks downhill in the held-out error, and ends at the vertex of a parabola."""
        share = min(1, (MOST_TRIAL_VOXELS / noise.numel()) ** (1 / noise.ndim))
        matrix = scaled_matrix(noise.shape, share)
        problem, noise = problem.middle(matrix), crop_or_pad(noise, matrix)
        losses: dict[int, float] = {}
        best = 0
        while missing := [step for step in (best - 1, best, best + 1) if step not in losses]:
            weights = [weight * TRIAL_FACTOR**step for step in missing]
            losses |= zip(
                missing, heldout_losses(problem, noise, weights, self._solve), strict=True
            )
            best = min((s for s in losses if abs(s) < MOST_TRIAL_STEPS), key=losses.__getitem__)
        below, at, above = (losses[best + step] for step in (-1, 0, 1))
        bend = below - 2 * at + above
        shift = (below - above) / (2 * bend) if bend > 0 else 0
        return float(TRIAL_FACTOR ** (best + max(-1, min(shift, 1))))
