"""Fit motion, and the template that it warps, to k-space."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR

from mocoexp.errors import InputError
from mocoexp.models.factors import block_widths
from mocoexp.models.fitted import FittedMotion, Groups
from mocoexp.models.movie import Movie
from mocoexp.models.regularisers.base import Regulariser
from mocoexp.models.states import StaticImage
from mocoexp.models.storage import Storable
from mocoexp.models.template import MAX_MODE_VOXELS, start_template
from mocoexp.operators.differences import smooth
from mocoexp.operators.grids import scaled_matrix
from mocoexp.operators.warping.fields import jacobian_determinant
from mocoexp.prepare.acquisition import Samples
from mocoexp.prepare.sizes import Sizes, factor_bytes, image_bytes
from mocoexp.stages.base import Stage
from mocoexp.stages.common.data_term import DataTerm

MAX_BATCH_VOXELS = 2**22
MAX_FINE_VOXELS = 2**24
# Spatial learning rates are stated for this many batches an epoch.
USUAL_BATCHES = 25
SHADING_POINTS = 10
LEAST_DETERMINANT = 0.2


class MotionStage(Stage):
    """Minimise ‖√W (A warp(template, fields) - y)‖ plus penalties, a batch of time steps at a time.

    The data term is the root mean square of the residual in units of image intensity. As it is
    not squared, the penalties act in proportion to the noise, and one weight serves all scans.

    motion: makes the `FittedMotion` from (earlier motion, geometry, steps per frame, generator).
    optimiser: takes parameter groups. rates: learning rate of each group; 0 or absent fixes it.
    regularisers: `image` and `field` act on a batch's first image and deformation; the models
        pick up the other names. `strengths` multiplies terms in this stage alone.
    intensity: options of `start_template` for the low-rank intensity term.
    The YAML files describe the other arguments.
    """

    uses = ("movie",)
    needs_time_order = True
    points_per_side: Tensor

    def __init__(
        self,
        motion: Callable[..., FittedMotion],
        optimiser: Callable[..., torch.optim.Optimizer],
        rates: Mapping[str, float],
        regularisers: Mapping[str, Regulariser | None],
        epochs: int = 30,
        batches: int = USUAL_BATCHES,
        resolution: float = 1.0,
        max_size: int | None = None,
        template_resolution: float = 1.0,
        blocks: Sequence[int] | None = None,
        blocks_of: Literal["fields", "intensity"] = "fields",
        steps_per_frame: int = 1,
        order: int = 1,
        update_template: bool = True,
        intensity: Mapping[str, Any] | None = None,
        shading: bool = False,
        weight_power: float = 0.5,
        squared: bool = False,
        strengths: Mapping[str, float] | None = None,
        noise_scaled: Sequence[str] = (),
        smoothing: float = 0.0,
        final_rate: float = 0.05,
        temporal_betas: tuple[float, float] | None = None,
        folding_weight: float = 0.0,
        step_readouts: int = 16,
        step_s: float = 0.0,
    ) -> None:
        super().__init__(epochs)
        if order not in (1, 3):
            raise InputError(f"order must be 1 (linear) or 3 (cubic), not {order}.")
        if min(resolution, template_resolution, batches, steps_per_frame, step_readouts) <= 0:
            raise InputError(
                "resolution, template_resolution, batches, steps_per_frame and step_readouts "
                "must be above 0."
            )
        terms = [*regularisers, "intensity_courses", "folding"]
        _refuse_unknown("strengths and noise_scaled", [*(strengths or {}), *noise_scaled], terms)
        self.make_motion, self.make_optimiser = motion, optimiser
        self.rates = {**rates, **({} if update_template else {"template": 0})}
        self.regularisers = {
            name: term for name, term in regularisers.items() if term and term.weight
        }
        self.strengths, self.intensity = dict(strengths or {}), dict(intensity or {})
        if blocks is not None and blocks_of == "fields":
            self.make_motion = partial(motion, blocks=blocks)
        elif blocks is not None:
            self.intensity["blocks"] = blocks
        self.batches, self.resolution, self.max_size = batches, resolution, max_size
        self.template_resolution, self.steps_per_frame = template_resolution, steps_per_frame
        self.order, self.shading, self.smoothing = order, shading, smoothing
        self.weight_power, self.squared, self.final_rate = weight_power, squared, final_rate
        self.noise_scaled, self.step_readouts, self.step_s = noise_scaled, step_readouts, step_s
        self.temporal_betas, self.folding_weight = temporal_betas, folding_weight

    def build(self, inputs: Mapping[str, Any]) -> None:
        geometry = self.data.geometry
        self.view = self.data.at_resolution(self._resolution(geometry.matrix))
        earlier = inputs.get("movie") or Movie(1, StaticImage(self.view.gridded().cpu()))
        steps = self._steps_per_frame()
        self.motion = self.make_motion(earlier.motion, geometry, steps, self.generator("motion"))
        grid = torch.tensor(self.motion.grid, dtype=torch.float32)
        self.register_buffer("points_per_side", grid.view(-1, *[1] * len(grid)), persistent=False)
        matrix = scaled_matrix(self.view.matrix, self.template_resolution)
        self.template = start_template(
            earlier, geometry, self.order, self.generator("template"), matrix, **self.intensity
        )
        shading = earlier.shading
        if self.shading and shading is None:
            shading = StaticImage(torch.ones([SHADING_POINTS] * len(matrix), dtype=torch.complex64))
        self.movie = Movie(
            geometry.n_frames,
            self.template,
            self.motion,
            self.view.matrix,
            steps,
            self.order,
            shading,
        )
        self.n_items = geometry.n_frames * steps
        # Sharing a short scan would leave an epoch fewer steps than it asks for.
        self.shares_items = self.n_items >= 1.5 * self.batches
        largest = max(math.prod(matrix), math.prod(self.view.matrix))
        self.batch_size = max(
            1, min(round(self.n_items / self.batches), MAX_BATCH_VOXELS // largest)
        )
        # A few steps tell the weights' scale, as all steps sample k-space alike.
        probe = torch.linspace(0, self.n_items - 1, 8).long()
        weights = self.view.frames(probe, steps).weights.double()
        self.weight_scale = float(weights.sum() / (weights**self.weight_power)[weights > 0].sum())
        # White noise is this much weaker in the gridded image than in the data term.
        noise_gain = math.sqrt(weights.square().sum() / (weights.sum() * self.view.n_coils))
        for name in self.noise_scaled:
            self.strengths[name] = self.strengths.get(name, 1) * noise_gain

    def footprint(self, sizes: Sizes) -> float:
        view, options = sizes.view(self._resolution(sizes.matrix)), self.intensity
        template = scaled_matrix(view, self.template_resolution)
        room = max(MAX_MODE_VOXELS, options.get("trial_voxels", 0)) // math.prod(template)
        intensity = min(options.get("rank", 0), max(room, 1)) * image_bytes(template)
        blocks, shares = options.get("blocks", ()), options.get("block_shares", ())
        widths = block_widths(blocks, shares, sizes.matrix, template)
        intensity += factor_bytes(template, widths, sizes.n_frames)
        n_batched = max(1, min(sizes.n_frames / self.batches, MAX_BATCH_VOXELS / math.prod(view)))
        # Each fitted value has a gradient, a second one while that is summed, and Adam's two means.
        fitted = 5 * (image_bytes(template) + intensity)
        return sizes.data_bytes(view) + fitted + (4 + 4 * n_batched) * image_bytes(template)

    def outputs(self) -> dict[str, Storable]:
        return {"movie": self.movie}

    def curves(self) -> dict[str, dict[str, Tensor]]:
        return {"motion signals": signals} if (signals := self.motion.signals()) else {}

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        spatial = self.template.spatial_groups() | self.motion.spatial_groups()
        if self.movie.shading is not None:
            spatial["shading"] = list(self.movie.shading.parameters())
        temporal = self.template.temporal_groups() | self.motion.temporal_groups()
        _refuse_unknown("rates", self.rates, [*spatial, *temporal, "shading"])
        betas = {"betas": tuple(self.temporal_betas)} if self.temporal_betas else {}
        self.n_batches = len(self.train_dataloader())  # type: ignore[arg-type]
        optimisers = [
            self._optimiser_for(spatial, math.sqrt(USUAL_BATCHES / self.n_batches)),
            self._optimiser_for(temporal, 1, **betas),
        ]
        self.schedules = [
            LambdaLR(optimiser, partial(self._share_of_rate, self.epochs * steps_per_epoch))
            for optimiser, steps_per_epoch in zip(optimisers, (self.n_batches, 1), strict=True)
        ]
        return optimisers

    def on_train_start(self) -> None:
        """A resumed fit takes up its schedules where it was."""
        for schedule, steps_per_epoch in zip(self.schedules, (self.n_batches, 1), strict=True):
            schedule.last_epoch = self.current_epoch * steps_per_epoch

    def training_step(self, batch: Tensor, index: int) -> None:
        samples = self.view.frames(batch, self.movie.steps_per_frame)
        images = self.template(samples.times)
        fields = self.motion(samples.times)
        seen = self.movie.render(images, fields, samples.times)
        terms = {"data": self._data_term(samples, seen, len(batch))}
        terms |= self._penalties(samples.times[:1], fields[:1])
        sum(terms.values(), start=torch.zeros((), device=self.device)).backward()
        self.record(**terms)
        self._step(self.trainer.optimizers[0])
        self.schedules[0].step()

    def end_epoch(self, means: dict[str, float]) -> None:
        terms = self._strengthened(
            self.template.temporal_penalties(self.regularisers)
            | self.motion.temporal_penalties(self.regularisers)
        )
        total = sum(terms.values(), start=torch.zeros((), device=self.device))
        if total.requires_grad:
            # The data's gradient has been summed over the batches.
            (total * self.n_batches).backward()
        self._step(self.trainer.optimizers[1])
        self.schedules[1].step()
        super().end_epoch(means | {name: float(term.detach()) for name, term in terms.items()})
        if self.folding_weight and self.current_epoch + 1 == self.epochs:
            self._unfold()

    def _resolution(self, matrix: Sequence[int]) -> float:
        # Grids finer than the output's buy accuracy only while memory is to spare.
        spare = (MAX_FINE_VOXELS / math.prod(matrix)) ** (1 / len(matrix))
        return min(self.resolution, (self.max_size or math.inf) / max(matrix), max(spare, 1))

    def _share_of_rate(self, n_steps: int, step: int) -> float:
        """It falls along a cosine."""
        decay = (1 + math.cos(math.pi * step / n_steps)) / 2
        return self.final_rate + (1 - self.final_rate) * decay

    def _steps_per_frame(self) -> int:
        steps = min(self.steps_per_frame, self.data.readouts_per_frame // self.step_readouts)
        if self.step_s and (frame_s := self.data.geometry.frame_s):
            steps = min(steps, int(frame_s / self.step_s))
        return max(1, steps)

    def _data_term(self, samples: Samples, images: Tensor, n_steps: int) -> Tensor:
        """Of samples from `n_steps` time steps, with an image for each of their groups."""
        weights = samples.weights
        if self.weight_power != 1:
            weights = self.weight_scale * weights**self.weight_power * (weights > 0)
        energy = DataTerm(self.view, samples._replace(weights=weights)).energy(images)
        mean_square = energy * self.n_items / (n_steps * math.prod(self.view.matrix))
        return mean_square if self.squared else (mean_square + 1e-12).sqrt()

    def _penalties(self, time: Tensor, field: Tensor) -> dict[str, Tensor]:
        """One time of each batch stands for the rest, which costs far less than the data term."""
        n_axes = len(self.motion.grid)
        terms = self.template.spatial_penalties(self.regularisers)
        terms |= self.motion.spatial_penalties(self.regularisers)
        if "image" in self.regularisers and self.template.image.requires_grad:
            terms["image"] = self.regularisers["image"](self.template(time), n_axes)
        if "field" in self.regularisers:
            in_points = self.motion.typical_deformations(time, field) * self.points_per_side
            terms["field"] = self.regularisers["field"](in_points, n_axes)
        if self.folding_weight:
            shortfall = (LEAST_DETERMINANT - jacobian_determinant(field)).relu()
            terms["folding"] = self.folding_weight * shortfall.square().mean()
        return self._strengthened(terms)

    def _strengthened(self, terms: dict[str, Tensor]) -> dict[str, Tensor]:
        return {name: term * self.strengths.get(name, 1) for name, term in terms.items()}

    def _optimiser_for(self, groups: Groups, scale: float, **options: Any) -> torch.optim.Optimizer:
        entries = []
        for name, parameters in groups.items():
            rate = self.rates.get(name, 0) * scale
            for parameter in parameters:
                parameter.requires_grad_(rate > 0)
            entries.append({"params": parameters, "name": name, "lr": rate})
        return self.make_optimiser([entry | options for entry in entries])

    @torch.no_grad()
    def _step(self, optimiser: torch.optim.Optimizer) -> None:
        for group in optimiser.param_groups:
            fitted: list[nn.Parameter] = [p for p in group["params"] if p.grad is not None]
            self.sum_over_processes(p.grad for p in fitted if p.grad is not None)
            if group["name"] == "field_modes":
                for parameter in fitted:
                    assert parameter.grad is not None
                    parameter.grad = smooth(parameter.grad, len(self.motion.grid), self.smoothing)
        optimiser.step()
        optimiser.zero_grad()

    @torch.no_grad()
    def _unfold(self) -> None:
        """The penalty makes folds rare; this leaves none."""
        for frame in range(self.movie.n_frames):
            for time in self.movie.times_of(frame)[:, None]:
                for _ in range(100):
                    if jacobian_determinant(self.motion(time)).min() > LEAST_DETERMINANT / 4:
                        break
                    self.motion.damp(time, 0.95)


def _refuse_unknown(key: str, names: Iterable[str], known: Sequence[str]) -> None:
    if unknown := set(names) - set(known):
        raise InputError(f"{key} may name {', '.join(sorted(set(known)))}; not {min(unknown)}.")
