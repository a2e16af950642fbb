"""MoCo-SToRM's fit: the motion stage, alternating with updates on data binned by latent."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, distributed

from mocoexp.errors import InputError
from mocoexp.models.generator import GeneratedFields
from mocoexp.models.latents import bin_latents
from mocoexp.models.movie import Movie
from mocoexp.models.storage import Storable
from mocoexp.prepare.acquisition import Samples
from mocoexp.prepare.settings import require_number
from mocoexp.stages.motion import MotionStage


class LatentMotionStage(MotionStage):
    """Before each pass through the time steps, make `binned_passes` through `bins` latent bins.

    A bin's time steps share one field, and so one warp and one FFT. These passes hold the latents
    fixed, and update the generator and the template. The other arguments are `MotionStage`'s.
    """

    motion: GeneratedFields

    def __init__(self, bins: int = 25, binned_passes: int = 0, **options: Any) -> None:
        super().__init__(**options)
        self.bins = require_number("bins", bins, 1, kind=Integral)
        self.binned_passes = require_number("binned_passes", binned_passes, 0, kind=Integral)
        if self.folding_weight:
            raise InputError("A generator's folds cannot be undone. Set folding_weight to 0.")
        if self.binned_passes and self.intensity:
            raise InputError("A bin has no time for an intensity term. Set binned_passes to 0.")

    def build(self, inputs: Mapping[str, Any]) -> None:
        super().build(inputs)
        if not isinstance(self.motion, GeneratedFields):
            raise InputError("This stage needs motion with latents: use start_generated_fields.")

    def outputs(self) -> dict[str, Storable]:
        settings = self.movie.settings()
        settings["motion"] = self.motion.aligned()
        return {"movie": Movie(**settings)}

    def preview(self) -> Movie:
        return self.movie

    def curves(self) -> dict[str, dict[str, Tensor]]:
        return {"Latents": self.motion.aligned().signals()}

    def on_train_epoch_start(self) -> None:
        if not self.binned_passes:
            return
        latents = self.motion.latents.detach()
        bins = bin_latents(latents.cpu(), self.bins)
        order = torch.cat(
            [
                torch.randperm(len(bins), generator=self.generator("bins", self.current_epoch, n))
                for n in range(self.binned_passes)
            ]
        )
        rank = distributed.get_rank() if self.n_processes > 1 else 0
        for group in order.split(self.n_processes):
            steps = bins[group[rank % len(group)]]
            # Larger bins weigh more, so that a pass has the gradient of all the data.
            share = len(steps) * len(bins) / self.n_items
            self.binned_loss(steps, latents[steps].mean(0), share).backward()
            self._step(self.trainer.optimizers[0])

    def binned_loss(self, steps: Tensor, latent: Tensor, share: float = 1.0) -> Tensor:
        """The cost of (N,) time steps that all have one latent. `share` weighs the data term."""
        apart = self.view.frames(steps, self.movie.steps_per_frame)
        joined = Samples(
            apart.kspace.transpose(0, 1).flatten(1)[None],
            apart.trajectory.flatten(0, 1)[None],
            apart.weights.flatten()[None],
            apart.times[:1],
        )
        field = self.motion.fields_at(latent[None])
        image = self.movie.render(self.template(joined.times), field, joined.times)
        data = self._data_term(joined, image, len(steps))
        return sum(self._penalties(joined.times, field).values(), start=share * data)
