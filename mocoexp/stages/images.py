"""Extreme MRI: fit multi-scale low-rank images to k-space, through motion if there is any."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Annotated, Any, Literal

import torch
from torch import Tensor, distributed

from mocoexp.constraints import Count, Index, Length, Positive, Range, Resolution, checked
from mocoexp.errors import DivergedError
from mocoexp.models.factors import BlockWidths, block_widths
from mocoexp.models.movie import Movie
from mocoexp.models.mslr import MslrImages
from mocoexp.models.regularisers.base import Regulariser
from mocoexp.models.regularisers.factors import FactorPenalty
from mocoexp.models.states import StaticImage
from mocoexp.models.storage import Storable
from mocoexp.models.template import MAX_MODE_VOXELS, Template, start_template
from mocoexp.operators.grids import scaled_matrix
from mocoexp.prepare.sizes import Sizes, factor_bytes, image_bytes
from mocoexp.stages.base import Stage
from mocoexp.stages.common.block_descent import TINY, BlockDescent, FrameStream
from mocoexp.stages.common.frame_terms import FrameTerm, WholeScanTerm, data_energy, sampling_norm

# Voxels times frames of the papers' scans, for which their λ was chosen.
PAPER_SIZE = 400 * 250 * 400 * 500
# A fit is unstable once an epoch's loss is this many times its lowest, give or take this share of
# the data's energy.
GROWTH, SLACK = 1.3, 1e-4
MAX_RESTARTS = 16
USUAL_MODES = 3
LEAST_EPOCHS = 3

log = logging.getLogger(__name__)


class ImagesStage(Stage):
    """Minimise Σ_t ‖√W (A warp_t(x_t) - y_t)‖² + Σ_j λ_j (‖L_j‖² + ‖R_j‖²), a frame at a time.

    The authors scale W and y so that one step and one λ suit every scan. Here the same scales go
    into the gradient and λ, which leaves the images at the intensity of the prepared data.

    optimiser: makes a `BlockDescent` from the images.
    regulariser: a `FactorPenalty` gives λ. Any other acts on each frame's image instead, against
        the residual's root mean square.
    conf/stage/images.yaml describes the other arguments.
    """

    uses: tuple[str, ...] = ("movie",)
    gain: Tensor
    data_energy: Tensor
    lowest_loss: Tensor

    @checked
    def __init__(
        self,
        optimiser: Callable[[MslrImages], BlockDescent],
        regulariser: Regulariser,
        epochs: Count = 60,
        blocks: Annotated[BlockWidths, Length(1)] | None = None,
        block_shares: Annotated[Sequence[Positive], Length(1)] = (0.125, 0.25, 0.5),
        taper_edges: bool = False,
        scale_weight: bool = True,
        power_iterations: Count = 5,
        start: Literal["gridded", "template", "coarse"] = "gridded",
        one_frame: bool = False,
        resolution: Resolution = 1.0,
        max_size: Annotated[int, Range(8)] | None = None,
        image_resolution: Resolution = 1.0,
        order: Literal[1, 3] = 1,
        learnt_inverse: bool = False,
        epochs_up_to_frames: Count | None = None,
        coarse_effort: Positive = 1.0,
        only_above: Index = 0,
    ) -> None:
        super().__init__(epochs)
        self.make_optimiser, self.regulariser = optimiser, regulariser
        self.blocks, self.block_shares = blocks, block_shares
        self.taper_edges, self.scale_weight, self.one_frame = taper_edges, scale_weight, one_frame
        self.power_iterations, self.start, self.order = power_iterations, start, order
        self.resolution, self.max_size = resolution, max_size or math.inf
        self.image_resolution, self.epochs_up_to_frames = image_resolution, epochs_up_to_frames
        self.coarse_effort, self.only_above = coarse_effort, only_above
        self.needs = ("movie", "inverse_motion") if learnt_inverse else ()
        self._replayed_epoch: int | None = None
        # Wrong settings of the optimiser show now, not after the stages before this one.
        optimiser(MslrImages((2, 2), 1, [2]))

    def ignored_keys(self, given: set[str]) -> dict[str, str]:
        ignored = {} if self.blocks is None else {"block_shares": "blocks is set"}
        if "movie" not in given or self.start == "coarse":
            ignored |= dict.fromkeys(("order", "image_resolution"), "it acts only with motion")
        return ignored

    def build(self, inputs: Mapping[str, Any]) -> None:
        geometry, earlier = self.data.geometry, inputs.get("movie")
        resolution = min(self.resolution, self.max_size / max(geometry.matrix))
        self.view = self.data.at_resolution(resolution)
        self.n_items = 1 if self.one_frame else geometry.n_frames
        if math.prod(geometry.matrix) <= self.only_above:
            self.movie = Movie(geometry.n_frames, StaticImage(self.view.gridded()))
            self.skip()
            return
        self.coarse: MslrImages | None = None
        given = earlier.images if earlier is not None and earlier.motion is None else None
        if isinstance(given, MslrImages) and given.n_frames == self.n_items:
            if self.start == "coarse":
                self.coarse = given
            if self.start == "coarse" or self.n_items > 1:
                earlier = None
        if (epochs := self._epochs_for(self.n_items, self.coarse is not None)) != self.epochs:
            log.info("For this scan, %d epochs stand for %d.", epochs, self.epochs)
            self.epochs = epochs
        if earlier is not None and self.n_items == 1:
            # One frame cannot tell motion from anatomy: its fields only distort the image.
            earlier = Movie(1, StaticImage(self.view.gridded()))
        moves = earlier is not None and earlier.motion is not None
        matrix = scaled_matrix(self.view.matrix, self.image_resolution if moves else 1)
        widths = block_widths(self.blocks, self.block_shares, geometry.matrix, matrix)
        self.images = MslrImages(
            matrix, self.n_items, widths, self.taper_edges, moves and self.order == 3
        )
        self.movie = Movie(geometry.n_frames, self.images)
        self.inverse = inputs.get("inverse_motion") if moves else None
        if earlier is not None and moves:
            parts = (earlier.steps_per_frame, self.order, earlier.shading)
            self.movie = Movie(self.n_items, self.images, earlier.motion, self.view.matrix, *parts)
        self.term = (
            WholeScanTerm(self.view)
            if self.n_items == 1
            else FrameTerm(self.view, self.movie, self.inverse)
        )
        self.movie.requires_grad_(False)
        self.template: Template | None = None
        if earlier is not None and self.start == "template":
            rank = getattr(earlier.images, "rank", 0)
            generator = self.generator("template")
            self.template = start_template(
                earlier, geometry, 1, generator, matrix, rank, trial_voxels=0
            )
        for name in ("gain", "data_energy", "lowest_loss"):
            self.register_buffer(name, torch.zeros(()))
        # Two processes must not step the same frame at once.
        n_processes = distributed.get_world_size() if distributed.is_initialized() else 1
        self.shares_items = self.n_items >= max(2, n_processes)

    def footprint(self, sizes: Sizes) -> float:
        view = sizes.view(self.resolution, self.max_size)
        matrix = scaled_matrix(view, self.image_resolution)
        widths = block_widths(self.blocks, self.block_shares, sizes.matrix, matrix)
        working = 3.0 * image_bytes(view) + 2 * image_bytes(matrix)
        if self.one_frame:
            working += sizes.located_bytes(view)
        if self.start == "template":
            # It is kept for a restart, with the intensity modes that fit, and comes with motion.
            n_modes = min(USUAL_MODES, max(1, MAX_MODE_VOXELS // math.prod(matrix)))
            working += (n_modes + 3) * image_bytes(matrix)
        factors = factor_bytes(matrix, widths, 1 if self.one_frame else sizes.n_frames)
        if self.start == "coarse":
            # They are kept for a restart, and usually have half the resolution.
            working += factors / 2 ** len(matrix)
        return sizes.data_bytes(view) + factors + working

    def warnings(self) -> list[str]:
        if self.is_skipped or not (
            self.taper_edges and max(self.images.widths) >= max(self.images.matrix)
        ):
            return []
        return [
            f"A block is as wide as the matrix {list(self.images.matrix)}, so its tapered window "
            "darkens the whole image. The blocks were meant for a larger scan. Give narrower "
            "blocks, or set the stage's taper_edges=false."
        ]

    def outputs(self) -> dict[str, Storable]:
        return {"movie": self.movie}

    def configure_optimizers(self) -> BlockDescent | None:
        if self.is_skipped:
            return None
        self.descent = self.make_optimiser(self.images)
        return self.descent

    @property
    def current_epoch(self) -> int:
        return super().current_epoch if self._replayed_epoch is None else self._replayed_epoch

    def on_train_start(self) -> None:
        if self.gain > 0:
            return
        # The authors divide W by this norm, and then y by the norm of the gridded image.
        norm = sampling_norm(self.term, self.view, self.generator("norm"))
        fineness = math.prod(self.images.matrix) / math.prod(self.view.matrix)
        self.gain.fill_(fineness / norm)
        self.descent.calibrate(
            self._weight() * math.sqrt(fineness) / norm, 1 / (norm * self.n_items)
        )
        self._start(is_first=True)
        self.data_energy.copy_(data_energy(self.view) / self.n_items)
        self._forget_losses()

    def on_train_epoch_start(self) -> None:
        self.descent.begin_epoch()

    def training_step(self, batch: Tensor, index: int) -> None:
        self.record(**self._descend(int(batch)))

    def end_epoch(self, means: dict[str, float]) -> None:
        means = means | self._factor_term()
        for _ in range(MAX_RESTARTS):
            if self._is_stable(means):
                break
            means = self._restart()
        else:
            raise DivergedError(
                f"The loss still grows at a step of {self.descent.step_size:.2g}. "
                "Lower the regulariser's weight, or check the data with `mocoexp inspect`."
            )
        # As mean squares, in units of image intensity.
        scale = self.n_items / math.prod(self.view.matrix)
        super().end_epoch({name: mean * scale for name, mean in means.items()})
        self.log("step", self.descent.step_size)

    def _epochs_for(self, n_frames: int, starts_coarse: bool) -> int:
        """The spatial factors step with every frame, so a long scan needs fewer passes.

        From gridded frames they are not cut, as the time courses step only once in each.
        """
        share = self.coarse_effort if starts_coarse else 1
        if starts_coarse or self.start == "template":
            share *= min(1, (self.epochs_up_to_frames or n_frames) / n_frames)
        return max(min(self.epochs, LEAST_EPOCHS), math.ceil(share * self.epochs - 1e-9))

    def _weight(self) -> float:
        """λ, for data at the intensity of ours."""
        if not isinstance(self.regulariser, FactorPenalty):
            return 0.0
        size = math.prod(self.images.matrix) * self.n_items
        scale = math.sqrt(PAPER_SIZE / size) if self.scale_weight else 1
        return self.regulariser.weight * scale * float(self.view.gridded().norm())

    def _descend(self, frame: int) -> dict[str, Tensor]:
        image = self.images.image(frame)
        energy, gradient = self._gradient(frame, image)
        terms = {"data": energy}
        if self.regulariser.weight and not isinstance(self.regulariser, FactorPenalty):
            n_voxels = math.prod(self.view.matrix)
            with torch.enable_grad():
                term = self.regulariser(image.requires_grad_()[None], image.ndim)
                term = term * (energy * n_voxels / self.n_items).sqrt()
            gradient = gradient + torch.autograd.grad(term, image)[0]
            terms["image"] = 2 * term.detach()
        for shared_frame, shared in self._exchange(frame, gradient.mul_(self.gain)):
            self.descent.descend(shared_frame, shared, self.current_epoch / self.epochs)
        return terms

    def _gradient(self, frame: int, image: Tensor | None) -> tuple[Tensor, Tensor]:
        energy, gradient = self.term(frame, None if image is None else self.images.finish(image))
        return energy, self.images.finish(gradient)

    def _exchange(self, frame: int, image: Tensor) -> list[tuple[int, Tensor]]:
        """Every process's frame and image. An image is far smaller than its factors' gradient."""
        if self.n_processes == 1:
            return [(frame, image)]
        frames = torch.zeros(self.n_processes, dtype=torch.long)
        frames[distributed.get_rank()] = frame
        self.sum_over_processes([frames])
        images = [torch.empty_like(image) for _ in frames]
        distributed.all_gather(images, image.contiguous())
        return list(dict(zip(frames.tolist(), images, strict=True)).items())

    def _start(self, is_first: bool) -> None:
        """Set the first factors. Later calls go back to them, without the power iterations."""

        def factor(series: FrameStream, scales: list[int]) -> None:
            if is_first:
                generator = self.generator("start", *scales)
                self.descent.start(series, scales, self.power_iterations, generator)
            else:
                self.descent.restart(series, scales)

        scales = list(range(len(self.images.widths)))
        if self.coarse is not None:
            self.descent.start_from(self.coarse)
        elif self.template is None:
            factor(self._gridded, scales)
        else:
            # The template's few components stand in for the frames, which they span.
            courses, images = self.template.components()
            for scale in scales[::-1]:
                factor(partial(self._left_over, images, scale), [scale])
            self.descent.mix_frames(courses)

    def _left_over(self, images: Tensor, scale: int) -> Iterator[tuple[int, Tensor]]:
        """What the wider scales have left of the images."""
        for index, image in enumerate(images):
            yield index, image - self.images.image(index, first_scale=scale + 1)

    def _gridded(self) -> Iterator[tuple[int, Tensor]]:
        rank = distributed.get_rank() if self.n_processes > 1 else 0
        for first in range(0, self.n_items, self.n_processes):
            frame = min(first + rank, self.n_items - 1)
            yield from self._exchange(frame, self._gradient(frame, None)[1].mul_(-self.gain))

    def _factor_term(self) -> dict[str, float]:
        if not isinstance(self.regulariser, FactorPenalty):
            return {}
        return {"factors": self.descent.penalty() / float(self.gain) / self.n_items}

    def _forget_losses(self) -> None:
        """Each scale starts from the whole gridded frame, so a well-sampled one starts too bright.

        That start, which no step size changes, is then worse than zeros and yet no instability.
        """
        frames = sorted({0, self.n_items // 2})
        at_start = sum(self._gradient(frame, self.images.image(frame))[0] for frame in frames)
        at_zero = sum(self._gradient(frame, None)[0] for frame in frames)
        excess = (at_start / torch.as_tensor(at_zero).clamp(min=TINY)).clamp(min=1)
        self.lowest_loss.copy_(excess * self.data_energy + sum(self._factor_term().values()))

    def _is_stable(self, means: dict[str, float]) -> bool:
        """Judged on the whole loss, since a strong penalty rightly makes the data term grow."""
        loss = sum(means.values())
        is_stable = loss <= GROWTH * float(self.lowest_loss) + SLACK * float(self.data_energy)
        if is_stable:
            self.lowest_loss.clamp_(max=loss)
        return is_stable

    def _restart(self) -> dict[str, float]:
        """Start afresh with half the step, and catch up. Returns the last epoch's mean terms."""
        self.descent.halve_step()
        log.info("The loss grew, so the fit starts again with a step of %g", self.descent.step_size)
        self._start(is_first=False)
        self._forget_losses()
        for epoch in range(self.current_epoch + 1):
            self._replayed_epoch = epoch
            self.descent.begin_epoch()
            steps = [self._descend(int(batch)) for batch in self.train_dataloader()]
            terms = {name: torch.stack([step[name] for step in steps]).mean() for name in steps[0]}
            self.sum_over_processes(terms.values())
            means = {name: float(term) / self.n_processes for name, term in terms.items()}
            means |= self._factor_term()
            if not self._is_stable(means):
                break
        self._replayed_epoch = None
        return means
