"""Solve for the images with the motion held, and test whether there is any motion at all."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from mocoexp.constraints import Count, Index, NonNegative, Positive, Resolution, Share, checked
from mocoexp.models.movie import Movie
from mocoexp.models.regularisers.base import Regulariser
from mocoexp.models.regularisers.norms import Tikhonov
from mocoexp.models.storage import Storable
from mocoexp.models.subspace import SubspaceImages
from mocoexp.prepare.sizes import Sizes
from mocoexp.stages.joint.basis import candidates
from mocoexp.stages.joint.bins import MotionBins
from mocoexp.stages.joint.budget import Budget
from mocoexp.stages.joint.image_fit import ImageFit, Penalties
from mocoexp.stages.joint.levels import PyramidStage
from mocoexp.stages.joint.order import order_warnings, sweep_frames
from mocoexp.stages.joint.plateau import Plateau
from mocoexp.stages.joint.readouts import Readouts, validation_readouts
from mocoexp.stages.joint.stillness import is_moving, stillness_warnings, without_motion

# A pass is split into so many steps, which only report the progress.
N_BATCHES = 10
# Functions of time that each level but the last tries.
N_CANDIDATES = 12
# Fewer would save little time.
MIN_BINS = 16
# Components of the motion stage below this fraction of bright tissue are dropped.
MIN_FIRST_SIZE = 0.001
# Of `Plateau`.
TOLERANCE, COOLING = 0.04, 0.25

log = logging.getLogger(__name__)


class SubspaceStage(PyramidStage):
    """Solves for a template and its local changes of intensity, on grids that double.

    Each level but the last tries new functions of time, and keeps those that the validation
    readouts confirm. A rival fit without motion runs beside the first, until the motion has proved
    itself. conf/stage/joint_images.yaml describes the arguments.
    """

    uses = ("movie",)

    @checked
    def __init__(
        self,
        bins: MotionBins,
        regulariser: Regulariser | None = None,
        rank: Index = 16,
        motion_rank: Index = 8,
        weight: NonNegative | None = None,
        epochs: Count = 36,
        steps: Count = 16,
        resolution: Resolution = 1.25,
        weight_power: NonNegative = 0.75,
        phase_weight: Positive = 3.0,
        validation: Share = 0.06,
        memory_gb: Positive = 10.0,
    ) -> None:
        super().__init__(epochs)
        self.penalties = Penalties(regulariser or Tikhonov(0), weight, phase_weight, steps)
        self.budget = Budget(memory_gb, resolution, rank + motion_rank)
        self.bins, self.rank, self.motion_rank = bins, rank, motion_rank
        self.weight_power, self.validation = weight_power, validation

    def build(self, inputs: Mapping[str, Any]) -> None:
        data = self.data
        self.movie = inputs.get("movie") or self._gridded()
        if not isinstance(self.movie.images, SubspaceImages):
            log.info("The images are a %s, and stay as they are.", type(self.movie.images).__name__)
            self.skip()
            return
        levels = self.budget.levels(data.geometry.matrix, max(self.movie.matrix))
        self.is_validation = validation_readouts(
            data, self.validation, self.generator("validation")
        )
        self.movie.images = self.movie.images.at_steps(self.movie.steps_per_frame)
        movies = {"moving": self.movie, "still": without_motion(self.movie)}
        sweep = sweep_frames(data)
        self.doubts += order_warnings(sweep) if data.n_frames > 1 else []
        if sweep == math.inf:
            self.rank = self.motion_rank = 0
        if sweep == math.inf or self.movie.motion is None:
            del movies["moving"]
        self.fits = nn.ModuleDict({k: ImageFit(x, self.penalties) for k, x in movies.items()})
        del self.movie
        self.shares_items = True
        self.start(levels, N_BATCHES)

    def footprint(self, sizes: Sizes) -> float:
        return self.budget.footprint(sizes)

    def enter(self) -> None:
        view = self.data.on_matrix(self.matrix)
        for fit in self._fits():
            motion, generator = fit.movie.motion, self.generator("level", self.level)
            images = fit.images.principal(fit.images.rank, 0 if self.level else MIN_FIRST_SIZE)
            if not self.is_last_level:
                counts = N_CANDIDATES * bool(self.rank), self.motion_rank
                images = images.extended(candidates(images, motion, *counts, generator))
            grid = self.budget.contrast_grid(self.data, self.matrix, images.rank, len(self.fits))
            steps = fit.movie.steps_per_frame
            readouts = Readouts(
                view, steps, self.weight_power, self.is_validation, self.generator("probe")
            )
            fit.start_level(images, grid, readouts)
            if self.level:
                fit.bin_of_step = self.bins.sort(fit.movie, self.residual, MIN_BINS, generator)

    def new_plateau(self) -> Plateau:
        """The last level's cool-down fits the validation readouts too."""
        return Plateau(self.epochs_per_level, COOLING * self.is_last_level, TOLERANCE)

    def outputs(self) -> dict[str, Storable]:
        return {"movie": self.movie if self.is_skipped else self._fits()[0].movie}

    def warnings(self) -> list[str]:
        if self.is_skipped:
            return []
        return super().warnings() + self.budget.warnings(self.data, self._fits()[0].images)

    def on_train_end(self) -> None:
        fit = self._fits()[0]
        if fit.images.rank:
            log.info(
                "The intensity changes have %d components, fitted with the weight %.2g.",
                *(fit.images.rank, fit.intensity_weight),
            )

    def on_train_epoch_start(self) -> None:
        for fit in self._fits():
            fit.start_pass()

    def training_step(self, batch: Tensor, index: int) -> None:
        for fit in self._fits():
            fit.add(self.own_part(fit.bins, index))

    def end_epoch(self, means: dict[str, float]) -> None:
        for fit in self._fits():
            self.sum_over_processes(fit.gradients)
            fit.readouts.sum_by(self.sum_over_processes)
        residuals = [fit.readouts.residuals() for fit in self._fits()]
        super().end_epoch({"data": residuals[0][0]})
        self.log("validation_error", residuals[0][1])
        was_cooling = self.plateau.is_cooling
        # A level goes on until both rivals have converged.
        self.plateau.add(math.prod(error for _, error in residuals) ** (1 / len(residuals)))
        if len(self.fits) > 1 and not was_cooling:
            self._judge_motion()
        for fit in self._fits():
            if self.plateau.is_over and not self.is_last_level:
                fit.keep_confirmed(self.rank + self.motion_rank)
            else:
                fit.update(self.plateau.is_cooling, self.plateau.is_over)
        self.log("intensity_weight", self._fits()[0].intensity_weight)
        self.next_level_if_over()

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {"fits": list(self.fits)}

    def load_state_dict(self, state: Mapping[str, Any], *arguments: Any, **options: Any) -> Any:  # type: ignore[override]
        for name in set(self.fits) - set(state["_extra_state"]["fits"]):
            del self.fits[name]
        rivals = tuple(f"fits.{name}." for name in {"moving", "still"} - set(self.fits))
        state = {key: value for key, value in state.items() if not key.startswith(rivals)}
        return super().load_state_dict(state, *arguments, **options)

    def _gridded(self) -> Movie:
        view = self.data.on_matrix(self.budget.levels(self.data.geometry.matrix)[0])
        return Movie(view.n_frames, SubspaceImages.still(view.gridded().cpu(), view.n_frames))

    def _fits(self) -> list[ImageFit]:
        return list(self.fits.values())  # type: ignore[arg-type]

    def _judge_motion(self) -> None:
        moving, still = self._fits()
        ratio = moving.readouts.residuals()[1] / self.plateau.errors[-1]
        is_converged = self.plateau.is_cooling
        if is_moving(moving, still, is_converged):
            del self.fits["still"]
            # The errors so far were those of both.
            self.plateau.errors = [error * ratio for error in self.plateau.errors]
        elif is_converged and self.is_last_level:
            log.info(
                "A still body explains the readouts as well as any motion, so the fields are zero."
            )
            self.doubts += stillness_warnings(still)
            del self.fits["moving"]
