"""Fit motion, and the template that it warps, to k-space."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Annotated, Any

import torch
from torch import Tensor, nn

from mocoexp.constraints import ArgumentsOf, Count, NonNegative, check_names, checked, made_by
from mocoexp.models.factors import block_widths
from mocoexp.models.motion.dimming import DimmingMovie, divergence, lung_share
from mocoexp.models.motion.fitted import FittedMotion, Groups
from mocoexp.models.movie import Movie
from mocoexp.models.regularisers.base import Regulariser
from mocoexp.models.regularisers.smoothness import Sliding
from mocoexp.models.states import StaticImage
from mocoexp.models.storage import Storable
from mocoexp.models.template import MAX_MODE_VOXELS, Template, start_template
from mocoexp.operators.differences import smooth
from mocoexp.operators.grids import scaled_matrix
from mocoexp.operators.warping.fields import jacobian_determinant
from mocoexp.prepare.sizes import Sizes, factor_bytes, image_bytes
from mocoexp.stages.base import Stage
from mocoexp.stages.common.data_term import DataTerm, PoweredWeights
from mocoexp.stages.common.field_fit import resumed_schedule
from mocoexp.stages.common.like_instants import mean_look, pooled_samples, shared_warps
from mocoexp.stages.common.motion_settings import (
    MAX_BATCH_VOXELS,
    USUAL_BATCHES,
    AllKeys,
    Cost,
    Descent,
    Grids,
    Parts,
    TimeSteps,
    settings_of,
)
from mocoexp.stages.common.template_step import stressed_phase

SHADING_POINTS = 10
LEAST_DETERMINANT = 0.2

log = logging.getLogger(__name__)


class MotionStage(Stage):
    """Minimise ‖√W (A warp(template, fields) - y)‖ plus penalties, a batch of time steps at a time.

    The data term is the root mean square of the residual in units of image intensity. As it is
    not squared, the penalties act in proportion to the noise, and one weight serves all scans.

    motion: makes the `FittedMotion` from (earlier motion, geometry, steps per frame, generator).
    optimiser: takes parameter groups. rates: learning rate of each group; 0 or absent fixes it.
    regularisers: `image` and `field` act on a batch's first image and deformation; the models
        pick up the other names.
    grids, time_steps, parts, cost, descent: the settings, in the groups of `motion_settings`.
    keys: any of those settings by its own name, which overrides the group's value.
    """

    uses = ("movie",)
    needs_time_order = True
    points_per_side: Tensor
    firmness: Tensor | None
    dephasing: Tensor | None

    @checked
    def __init__(
        self,
        motion: Callable[..., FittedMotion],
        optimiser: Callable[..., torch.optim.Optimizer],
        rates: Mapping[str, NonNegative],
        regularisers: Mapping[str, Regulariser | None],
        epochs: Count = 30,
        *,
        grids: Grids | None = None,
        time_steps: TimeSteps | None = None,
        parts: Parts | None = None,
        cost: Cost | None = None,
        descent: Descent | None = None,
        **keys: Annotated[Any, ArgumentsOf(AllKeys)],
    ) -> None:
        super().__init__(epochs)
        self.grids, self.parts = settings_of(Grids, grids, keys), settings_of(Parts, parts, keys)
        self.time_steps = settings_of(TimeSteps, time_steps, keys)
        self.cost, self.descent = settings_of(Cost, cost, keys), settings_of(Descent, descent, keys)
        terms = [*regularisers, "intensity_courses", "folding"]
        check_names("strengths", self.cost.strengths or {}, terms)
        check_names("noise_scaled", self.cost.noise_scaled, terms)
        model = made_by(motion)
        if names := getattr(model, "group_names", None):
            check_names("rates", rates, [*Template.group_names, *names, "shading", "dimming"])
        if names := getattr(model, "penalty_names", None):
            known = ["image", "field", "expansion", *Template.penalty_names, *names]
            check_names("regularisers", regularisers, known)
        self.make_motion = partial(motion, **self.parts.motion_options())
        self.make_optimiser = optimiser
        self.rates = {**rates, **({} if self.descent.update_template else {"template": 0})}
        self.regularisers = {
            name: term for name, term in regularisers.items() if term and term.weight
        }
        self.strengths = dict(self.cost.strengths or {})

    def ignored_keys(self, given: set[str]) -> dict[str, str]:
        ignored = {"motion.block_shares": "blocks is set"} if self.parts.motion_options() else {}
        if not (self.time_steps.share_within or self.time_steps.large_share_within):
            ignored["most_warps"] = "it acts only with share_within above 0"
        return ignored

    def build(self, inputs: Mapping[str, Any]) -> None:
        geometry = self.data.geometry
        self.view = self.data.at_resolution(self.grids.resolution_for(geometry.matrix))
        earlier = inputs.get("movie") if geometry.n_frames > 1 else None
        self.movie = self._continued(earlier)
        grid = torch.tensor(self.motion.grid, dtype=torch.float32)
        self.register_buffer("points_per_side", grid.view(-1, *[1] * len(grid)), persistent=False)
        dephasing = None
        if self.cost.phase_weight != 1:
            dephasing = self.template.slow_phase().conj_physical()
        self.register_buffer("dephasing", dephasing, persistent=False)
        self._adapt_to_lungs()
        self.n_steps = geometry.n_frames * self.movie.steps_per_frame
        steps_per_frame, probe = self.movie.steps_per_frame, self.generator("probe")
        self.weigh = PoweredWeights(self.view, steps_per_frame, self.weight_power, probe)
        for name in self.cost.noise_scaled:
            self.strengths[name] = self.strengths.get(name, 1) * self.weigh.noise_gain
        self.groups = None
        if earlier is not None and earlier.motion:
            self.groups = shared_warps(self.movie, self.time_steps, self.generator("appearances"))
        if self.groups is not None:
            self.template.drop_new_modes()
        if self.n_steps > 1:
            self.epochs = self.time_steps.epochs_on(self.view.matrix, self.epochs)
        self.n_items, batches = len(self.groups or range(self.n_steps)), self.descent.batches
        # Sharing a short scan among processes would leave an epoch fewer steps than it asks for.
        self.shares_items = self.n_items >= 1.5 * batches
        largest = max(math.prod(self.template.matrix), math.prod(self.view.matrix))
        self.batch_size = max(1, min(round(self.n_items / batches), MAX_BATCH_VOXELS // largest))
        if geometry.n_frames == 1:
            # One frame cannot tell motion from anatomy: its fields would only distort the image.
            self.rates = {"template": self.rates.get("template", 0)}
            if self.time_steps.only_for_motion:
                log.info("The scan has one frame, so there is no motion to fit.")
                self.skip()

    def footprint(self, sizes: Sizes) -> float:
        view = sizes.view(self.grids.resolution_for(sizes.matrix))
        template = scaled_matrix(view, self.grids.template_resolution)
        options = self.parts.template_options()
        room = max(MAX_MODE_VOXELS, options.get("trial_voxels", 0)) // math.prod(template)
        intensity = min(options.get("rank", 0), max(room, 1)) * image_bytes(template)
        blocks, shares = options.get("blocks", ()), options.get("block_shares", ())
        widths = block_widths(blocks, shares, sizes.matrix, template)
        intensity += factor_bytes(template, widths, sizes.n_frames)
        per_batch = sizes.n_frames / self.descent.batches
        n_batched = max(1, min(per_batch, MAX_BATCH_VOXELS / math.prod(view)))
        # Each fitted value has a gradient and Adam's two means.
        fitted = 4 * (image_bytes(template) + intensity)
        if not sizes.on_cpu:
            # The warp's arrays are never held together with SENSE's grid.
            return sizes.data_bytes(view) + fitted + (4 * n_batched - 2) * image_bytes(view)
        # A step holds a second gradient while that is summed.
        return fitted + sizes.data_bytes(view, intensity + 4 * n_batched * image_bytes(template))

    def outputs(self) -> dict[str, Storable]:
        if self.data.n_frames == 1 and not self.is_skipped:
            return {"movie": Movie(1, self.template, None, self.view.matrix, 1, self.grids.order)}
        return {"movie": self.movie}

    def curves(self) -> dict[str, dict[str, Tensor]]:
        return {"motion signals": signals} if (signals := self.motion.signals()) else {}

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        spatial = self.template.spatial_groups() | self.motion.spatial_groups()
        if self.movie.shading is not None:
            spatial["shading"] = list(self.movie.shading.parameters())
        if isinstance(self.movie, DimmingMovie):
            spatial["dimming"] = [self.movie.dimming]
        temporal = self.template.temporal_groups() | self.motion.temporal_groups()
        check_names("rates", self.rates, [*spatial, *temporal, "shading", "dimming"])
        betas = self.descent.temporal_betas
        self.n_batches = len(self.train_dataloader())  # type: ignore[arg-type]
        return [
            self._optimiser_for(spatial, math.sqrt(USUAL_BATCHES / self.n_batches)),
            self._optimiser_for(temporal, 1, **({"betas": tuple(betas)} if betas else {})),
        ]

    def on_train_start(self) -> None:
        self.schedules = [
            resumed_schedule(
                optimiser,
                partial(self.descent.share_of_rate, self.epochs * steps_per_epoch),
                self.current_epoch * steps_per_epoch,
            )
            for optimiser, steps_per_epoch in zip(
                self.trainer.optimizers, (self.n_batches, 1), strict=True
            )
        ]

    def training_step(self, batch: Tensor, index: int) -> None:
        terms: dict[str, Tensor] = {}
        for steps in self._pieces(batch):
            data, *first = self._data_term(steps, self.n_batches * self.n_processes)
            new = {"data": data} | ({} if terms else self._penalties(*first))
            sum(new.values(), start=torch.zeros((), device=self.device)).backward()
            terms |= {name: term.detach() + terms.get(name, 0) for name, term in new.items()}
        self.record(**terms)
        self._step(self.trainer.optimizers[0])
        self.schedules[0].step()
        if isinstance(self.movie, DimmingMovie):
            self.movie.keep_physical()

    def end_epoch(self, means: dict[str, float]) -> None:
        terms = self._strengthened(
            self.template.temporal_penalties(self.regularisers)
            | self.motion.temporal_penalties(self.regularisers)
        )
        total = sum(terms.values(), start=torch.zeros((), device=self.device))
        if total.requires_grad:
            # The data's gradient has been summed over the batches.
            (total * self.n_batches).backward()
        if self.groups is not None:
            self._tie_groups(self.groups)
        self._step(self.trainer.optimizers[1])
        self.schedules[1].step()
        super().end_epoch(means | {name: float(term.detach()) for name, term in terms.items()})

    @torch.no_grad()
    def on_train_end(self) -> None:
        """The penalty makes folds rare; this leaves none, at whatever epoch the fit stopped."""
        for frame in range(self.movie.n_frames) if self.cost.folding_weight else ():
            for time in self.movie.times_of(frame)[:, None]:
                for _ in range(100):
                    if jacobian_determinant(self.motion(time)).min() > LEAST_DETERMINANT / 4:
                        break
                    self.motion.damp(time, 0.95)

    def _continued(self, earlier: Movie | None) -> Movie:
        """This level's template and motion, which start from those of the level before."""
        geometry, order = self.data.geometry, self.grids.order
        earlier = earlier or Movie(1, StaticImage(self.view.gridded().cpu()))
        steps = self.time_steps.per_frame(self.data.readouts_per_frame, geometry.frame_s)
        self.motion = self.make_motion(earlier.motion, geometry, steps, self.generator("motion"))
        matrix = scaled_matrix(self.view.matrix, self.grids.template_resolution)
        options = self.parts.template_options()
        self.template = start_template(
            earlier, geometry, order, self.generator("template"), matrix, **options
        )
        shading = earlier.shading
        if self.parts.shading and shading is None:
            shading = StaticImage(torch.ones([SHADING_POINTS] * len(matrix), dtype=torch.complex64))
        parts = (self.template, self.motion, self.view.matrix, steps, order, shading)
        is_found = isinstance(earlier, DimmingMovie) and earlier.strength > 0
        if not (self.parts.dimming and (is_found or self.rates.get("dimming"))):
            return Movie(geometry.n_frames, *parts)
        movie = DimmingMovie(geometry.n_frames, *parts)
        if isinstance(earlier, DimmingMovie):
            movie.dimming = earlier.dimming
        return movie

    def _adapt_to_lungs(self) -> None:
        """As far as the level before found lungs that dim, the cost heeds what that says."""
        cost, firmness = self.cost, None
        strength = self.movie.strength if isinstance(self.movie, DimmingMovie) else 0.0
        if strength and cost.lung_stiffness != 1:
            image = torch.view_as_complex(self.template.image.data)
            firmness = cost.lung_stiffness ** (strength * lung_share(image, self.motion.grid))
        self.register_buffer("firmness", firmness, persistent=False)
        self.strengths["expansion"] = self.strengths.get("expansion", 1) * strength
        self.weight_power = cost.weight_power
        if cost.lung_weight_power is not None:
            self.weight_power += strength * (cost.lung_weight_power - cost.weight_power)

    def _tie_groups(self, groups: list[Tensor]) -> None:
        """The steps of a group move together, as the data have not said how they differ."""
        for parameters in self.motion.temporal_groups().values():
            for gradient in (p.grad for p in parameters if p.grad is not None):
                for steps in groups:
                    gradient[steps] = gradient[steps].mean(0)

    def _pieces(self, batch: Tensor) -> list[Tensor]:
        """A batch's time steps, as tensors of (warps, steps that share each)."""
        if self.groups is None:
            return [batch[:, None]]
        return [self.groups[item][None] for item in batch.tolist()]

    def _data_term(self, steps: Tensor, n_parts: float) -> tuple[Tensor, ...]:
        """The term for (B, n) time steps, of which each row shares its mean image and field.

        It is scaled so that `n_parts` pieces that cover the scan have the whole term as their mean.
        A piece counts by its weights, as one may hold the centre of k-space and another nothing.
        It is followed by the first row's time, unwarped image and field, for `_penalties`.
        """
        samples, times = pooled_samples(self.view, steps, self.movie.steps_per_frame)
        images, fields = mean_look(self.template, self.motion, times)
        samples = samples._replace(weights=self.weigh(samples.weights))
        energy = DataTerm(self.view, samples).energy(self.movie.render(images, fields, times[:, 0]))
        term = n_parts * energy / math.prod(self.view.matrix)
        if not self.cost.squared:
            term = (term * n_parts * samples.weights.sum() / self.weigh.total + 1e-12).sqrt()
        first = images
        if len(images) > 1:
            # A slice's gradient is as large as the batch, and a new image's as all the modes.
            is_cheaper = self.template.rank > len(images)
            first = images[:1] if is_cheaper else self.template(times[0, :1])
        return term, times[0, :1], first, fields[:1]

    def _penalties(self, time: Tensor, image: Tensor, field: Tensor) -> dict[str, Tensor]:
        """One time of each batch stands for the rest, which costs far less than the data term."""
        n_axes = len(self.motion.grid)
        terms = self.template.spatial_penalties(self.regularisers)
        terms |= self.motion.spatial_penalties(self.regularisers)
        if "image" in self.regularisers and self.template.image.requires_grad:
            if self.dephasing is not None:
                image = stressed_phase(image, self.dephasing, self.cost.phase_weight)
            terms["image"] = self.regularisers["image"](image, n_axes)
        if {"field", "expansion"} & set(self.regularisers):
            in_points = self.motion.typical_deformations(time, field) * self.points_per_side
        if isinstance(penalty := self.regularisers.get("field"), Sliding):
            terms["field"] = penalty.weight * penalty.penalty(in_points, n_axes, self.firmness)
        elif penalty is not None:
            terms["field"] = penalty(in_points, n_axes)
        if "expansion" in self.regularisers:
            terms["expansion"] = self.regularisers["expansion"](divergence(in_points), n_axes)
        if self.cost.folding_weight:
            shortfall = (LEAST_DETERMINANT - jacobian_determinant(field)).relu()
            terms["folding"] = self.cost.folding_weight * shortfall.square().mean()
        return self._strengthened(terms)

    def _strengthened(self, terms: dict[str, Tensor]) -> dict[str, Tensor]:
        return {name: term * self.strengths.get(name, 1) for name, term in terms.items()}

    def _optimiser_for(self, groups: Groups, scale: float, **options: Any) -> torch.optim.Optimizer:
        entries = []
        for name, parameters in groups.items():
            rate = self.rates.get(name, 0) * scale
            for parameter in parameters:
                parameter.requires_grad_(rate > 0)
            entries.append({"params": parameters, "name": name, "lr": rate, "first_lr": rate})
        return self.make_optimiser([entry | options for entry in entries])

    @torch.no_grad()
    def _step(self, optimiser: torch.optim.Optimizer) -> None:
        for group in optimiser.param_groups:
            fitted: list[nn.Parameter] = [p for p in group["params"] if p.grad is not None]
            self.sum_over_processes(p.grad for p in fitted if p.grad is not None)
            if group["name"] == "field_modes":
                n_axes, length = len(self.motion.grid), self.descent.smoothing
                for parameter in fitted:
                    assert parameter.grad is not None
                    parameter.grad = smooth(parameter.grad, n_axes, length)
        optimiser.step()
        optimiser.zero_grad()
