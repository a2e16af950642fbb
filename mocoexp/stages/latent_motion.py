"""MoCo-SToRM's fit: the motion stage, alternating with updates on data binned by latent."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, distributed

from mocoexp.constraints import Count, Index, checked
from mocoexp.errors import InputError
from mocoexp.models.motion.generator import GeneratedFields
from mocoexp.models.motion.latents import bin_latents
from mocoexp.models.movie import Movie
from mocoexp.models.storage import Storable
from mocoexp.stages.motion import MotionStage


class LatentMotionStage(MotionStage):
    """Before each pass through the time steps, make `binned_passes` through `bins` latent bins.

    A bin's time steps share one field, and so one warp and one FFT. These passes hold the latents
    fixed, and update the generator and the template. The other arguments are `MotionStage`'s.
    """

    motion: GeneratedFields

    @checked
    def __init__(self, bins: Count = 25, binned_passes: Index = 0, **options: Any) -> None:
        super().__init__(**options)
        self.bins, self.binned_passes = bins, binned_passes
        if self.cost.folding_weight:
            raise InputError("A generator's folds cannot be undone. Set folding_weight to 0.")
        if self.parts.dimming:
            raise InputError("This stage's model has no dimming. Leave dimming out.")
        if self.binned_passes and self.parts.intensity:
            raise InputError("A bin has no time for an intensity term. Set binned_passes to 0.")

    def build(self, inputs: Mapping[str, Any]) -> None:
        super().build(inputs)
        if not isinstance(self.motion, GeneratedFields):
            raise InputError("This stage needs motion with latents: use start_generated_fields.")

    def outputs(self) -> dict[str, Storable]:
        if self.data.n_frames == 1:
            return super().outputs()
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
            self.binned_loss(steps, len(bins)).backward()
            self.motion.latents.grad = None
            self._step(self.trainer.optimizers[0])

    def binned_loss(self, steps: Tensor, n_bins: int) -> Tensor:
        """The cost of (N,) time steps at their mean latent. Larger bins weigh more."""
        data, *first = self._data_term(steps[None], n_bins)
        return sum(self._penalties(*first).values(), start=data)
