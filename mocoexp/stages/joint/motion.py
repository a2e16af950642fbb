"""Find the motion, by fitting it and the images that it warps to k-space, from coarse to fine."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from mocoexp.constraints import Count, NonNegative, Positive, Share, checked
from mocoexp.models.motion.dimming import DimmingMovie
from mocoexp.models.movie import Movie
from mocoexp.models.states import StaticImage
from mocoexp.models.storage import Storable
from mocoexp.operators.grids import scaled_matrix
from mocoexp.prepare.sizes import Sizes, image_bytes
from mocoexp.stages.common.motion_settings import TimeSteps
from mocoexp.stages.joint.bins import MotionBins, steps_of_bins
from mocoexp.stages.joint.deformation import Deformation
from mocoexp.stages.joint.image_parts import ImagePart
from mocoexp.stages.joint.levels import PyramidStage
from mocoexp.stages.joint.order import all_cross_centre, sweep_frames
from mocoexp.stages.joint.parts import BiasField, Density, Instant, Level, Part
from mocoexp.stages.joint.plateau import Plateau
from mocoexp.stages.joint.readouts import Readouts, validation_readouts

# The first grids, as fractions of the third. That has 2.5 voxels for each usual control point.
PYRAMID, THIRD_SIDE = (0.3, 0.6, 1.0), 80
# Further levels grow by this factor at most. Each is fitted only if the outer k-space of the one
# before holds so many times the energy of its residual.
MAX_GROWTH, MIN_OUTER_SNR = 2.3, 5.0
# Of `Plateau`.
COOLING, TOLERANCE = 1.0, 0.45
# Adam's memory for what steps once an epoch.
TEMPORAL_BETAS = (0.7, 0.9)

log = logging.getLogger(__name__)


class JointStage(PyramidStage):
    """Minimises ‖√W (A frame(t) - y)‖ plus the parts' penalties, a batch of time steps at a time.

    The first level has one field a frame, the second one for each time step, and later levels
    pool the time steps in motion bins. conf/stage/joint_motion.yaml describes the arguments.
    """

    uses = ("movie",)
    bin_of_step: Tensor

    @checked
    def __init__(
        self,
        images: ImagePart,
        deformation: Deformation,
        bias_field: BiasField,
        density: Density,
        optimiser: Callable[..., torch.optim.Optimizer],
        bins: MotionBins,
        epochs: Count = 60,
        batches: Count = 50,
        max_size: Count = 192,
        resolution: Positive = 1.25,
        order: Literal[1, 3] = 3,
        steps_per_frame: Count = 3,
        step_readouts: Count = 4,
        step_s: NonNegative = 0.08,
        weight_power: NonNegative = 0.5,
        validation: Share = 0.06,
    ) -> None:
        super().__init__(epochs)
        self.images, self.deformation = images, deformation
        self.bias_field, self.density = bias_field, density
        self.parts: list[Part] = [images, deformation, bias_field, density]
        self.make_optimiser, self.batches, self.bins = optimiser, batches, bins
        self.max_size, self.resolution, self.order = max_size, resolution, order
        self.time_steps = TimeSteps(steps_per_frame, step_readouts, step_s)
        self.weight_power, self.validation = weight_power, validation

    def build(self, inputs: Mapping[str, Any]) -> None:
        data, matrix = self.data, self.data.geometry.matrix
        levels = [scaled_matrix(matrix, fraction) for fraction in self._fractions(matrix)]
        self.is_validation = validation_readouts(
            data, self.validation, self.generator("validation")
        )
        first = inputs.get("movie")
        self.steps_per_frame = self.time_steps.per_frame(
            data.readouts_per_frame, data.geometry.frame_s
        )
        if data.tr_s is None and not all_cross_centre(data, self.steps_per_frame):
            # Without a clock, the lines of a frame may simply be stored by their place.
            self.steps_per_frame = 1
        self.movie_so_far = first or Movie(
            1, StaticImage(data.on_matrix(levels[0]).gridded().cpu())
        )
        self.register_buffer("bin_of_step", torch.zeros(0, dtype=torch.long))
        # Sharing a short scan among processes would leave an epoch too few steps.
        self.shares_items = data.n_frames >= 1.5 * self.batches
        self.start(levels, max(1, min(self.batches, data.n_frames // self.n_processes)))
        if sweep_frames(data) == math.inf:
            log.info("The scan sees each part of k-space once, so there is no motion to fit.")
            self.deformation.learning_rate = 0
            if not self.images.needs_all_levels:
                self.skip()

    def _fractions(self, matrix: Sequence[int]) -> list[float]:
        """The grids of the levels, as fractions of the output's."""
        finest = min(self.resolution, self.max_size / max(matrix))
        if self.images.needs_all_levels:
            finest = max(finest, 1)
        third = min(finest, THIRD_SIDE / max(matrix))
        n_more = math.ceil(math.log(finest / third, MAX_GROWTH) - 1e-9)
        more = [third * (finest / third) ** (count / n_more) for count in range(1, n_more + 1)]
        return [third * fraction for fraction in PYRAMID] + more

    def footprint(self, sizes: Sizes) -> float:
        """Each fitted value has a gradient, a second one while that is summed, and Adam's means."""
        view = scaled_matrix(sizes.matrix, self._fractions(sizes.matrix)[-1])
        n_images = 5 * (1 + getattr(self.images, "max_rank", 0))
        return n_images * image_bytes(view) + sizes.data_bytes(view, 6 * image_bytes(view))

    @property
    def is_last_level(self) -> bool:
        """Or this level's edge is mostly noise, so finer k-space says little of the motion."""
        signal, residual = self.readouts.outer.tolist()
        is_enough = self.level >= len(PYRAMID) - 1 and not self.images.needs_all_levels
        return super().is_last_level or (is_enough and signal < MIN_OUTER_SNR * residual)

    def enter(self) -> None:
        view = self.data.on_matrix(self.matrix)
        earlier = self.movie() if hasattr(self, "readouts") else self.movie_so_far
        steps = self.steps_per_frame if self.level else 1
        generator = self.generator("level", self.level)
        self.readouts = Readouts(view, steps, self.weight_power, self.is_validation, generator)
        voxel, noise_gain = max(self.levels[0]) / max(self.matrix), self.readouts.weigh.noise_gain
        level = Level(self.level, view, voxel, steps, self.order, noise_gain, earlier, generator)
        for part in self.parts:
            part.upsample(level)
        self.bin_of_step = torch.arange(self.readouts.n_steps)
        if self.level > 1:
            self.bin_of_step = self.bins.sort(
                self.movie(), self.residual, self.n_batches * self.n_processes, generator
            )

    def new_plateau(self) -> Plateau:
        return Plateau(self.epochs_per_level, COOLING, TOLERANCE)

    def movie(self) -> Movie:
        """The parts as they stand."""
        kind = DimmingMovie if self.density.is_active else Movie
        movie = kind(
            *(self.data.n_frames, self.images.model, self.deformation.fields, self.matrix),
            *(self.readouts.steps_per_frame, self.order, self.bias_field.gain),
        )
        if self.density.is_active:
            movie.dimming = self.density.values
        return movie

    def outputs(self) -> dict[str, Storable]:
        return {"movie": self.movie()}

    def curves(self) -> dict[str, dict[str, Tensor]]:
        return {"motion signals": signals} if (signals := self.deformation.fields.signals()) else {}

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        """One for what steps with every batch, and one for what steps once an epoch."""
        spatial, temporal = [], []
        for parameters, rate, is_temporal in (g for part in self.parts for g in part.groups()):
            for parameter in parameters:
                parameter.requires_grad_(rate > 0)
            if is_temporal:
                temporal.append({"params": parameters, "first_lr": rate, "betas": TEMPORAL_BETAS})
            else:
                spatial.append(
                    {"params": parameters, "first_lr": rate * (25 / self.n_batches) ** 0.5}
                )
        return [self.make_optimiser(spatial), self.make_optimiser(temporal)]

    def on_train_epoch_start(self) -> None:
        bins = steps_of_bins(self.bin_of_step)
        order = torch.randperm(len(bins), generator=self.generator("order", self.current_epoch))
        self.shuffled_bins = [bins[index] for index in order]
        self.readouts.start_epoch()
        for part in self.parts:
            part.start_epoch()

    def training_step(self, batch: Tensor, index: int) -> None:
        movie = self.movie()
        terms: dict[str, Tensor] = {}
        for steps in self.readouts.pieces(self.own_part(self.shuffled_bins, index)):
            times = self.readouts.times(steps)
            images, fields = self.images.mean_at(times), self.deformation.fields.mean_at(times)
            seen = movie.render(images, fields, times[:, 0])
            (gradient,), energy, fraction = self.readouts.gradients(steps, seen.detach())
            # The piece's residual, times its fraction of an average batch.
            scale = self.n_batches**2 * fraction / math.prod(self.matrix)
            gradient *= scale / (scale * energy + 1e-12).sqrt()
            cost = torch.vdot(gradient.flatten(), seen.flatten()).real
            if not terms:
                instant = Instant(times[0, :1], images[:1], fields[:1])
                terms = {k: v for part in self.parts for k, v in part.penalties(instant).items()}
                cost = cost + sum(terms.values()) / self.n_processes
            cost.backward()
        self.record(**terms)
        self._step(self.trainer.optimizers[0], (index + 0.5) / self.n_batches)

    def end_epoch(self, means: dict[str, float]) -> None:
        terms = {k: v for part in self.parts for k, v in part.temporal_penalties().items()}
        total = sum(terms.values(), start=torch.zeros((), device=self.device))
        if total.requires_grad:
            # The data's gradient has been summed over the batches.
            (total * self.n_batches / self.n_processes).backward()
        self._tie_bins()
        self._step(self.trainer.optimizers[1], 0.5)
        self.readouts.sum_by(self.sum_over_processes)
        fitted, validation = self.readouts.residuals()
        penalties = {name: float(term.detach()) for name, term in terms.items()}
        super().end_epoch({"data": fitted} | means | penalties)
        self.log("validation_error", validation)
        self.plateau.add(validation)
        self.next_level_if_over()

    def on_train_end(self) -> None:
        self.doubts += [warning for part in self.parts for warning in part.finish()]

    def _tie_bins(self) -> None:
        """The time steps of a bin move together, as the data have not said how they differ."""
        bins, counts = self.bin_of_step, self.bin_of_step.bincount()
        for parameters in self.deformation.fields.temporal_groups().values():
            for gradient in (p.grad.flatten(1) for p in parameters if p.grad is not None):
                sums = gradient.new_zeros(len(counts), gradient.shape[1])
                gradient.copy_((sums.index_add_(0, bins, gradient) / counts[:, None])[bins])

    @torch.no_grad()
    def _step(self, optimiser: torch.optim.Optimizer, epoch_done: float) -> None:
        for group in optimiser.param_groups:
            group["lr"] = group["first_lr"] * self.plateau.rate(epoch_done)
            self.sum_over_processes(p.grad for p in group["params"] if p.grad is not None)
        for part in self.parts:
            part.precondition()
        optimiser.step()
        optimiser.zero_grad()
        for part in self.parts:
            part.project()
