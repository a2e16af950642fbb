"""Motion from images: register the states, or the frames, of an earlier stage."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from mocoexp.constraints import Index, checked
from mocoexp.errors import InputError
from mocoexp.models.aligned_states import ResolvedMovie
from mocoexp.models.movie import Movie
from mocoexp.models.states import StateFields, StateImages, StaticImage
from mocoexp.models.storage import Storable
from mocoexp.operators.grids import resize_fourier
from mocoexp.operators.warping.fields import invert_fields
from mocoexp.operators.warping.warp import warp
from mocoexp.prepare.sizes import Sizes, image_bytes
from mocoexp.registration.base import Registration
from mocoexp.stages.base import Stage


class RegistrationStage(Stage):
    """Gives the earlier movie with the motion between its states.

    reference: the state that all are registered to; 0 is the end of exhalation.
    average: give the mean of the aligned states instead, warped back to each frame's state.
    """

    needs = ("movie",)
    uses = ("breathing",)

    @checked
    def __init__(self, registration: Registration, reference: Index = 0, average: bool = False):
        super().__init__(epochs=1)
        self.registration = registration
        self.reference = reference
        self.average = average

    @torch.no_grad()
    def build(self, inputs: Mapping[str, Any]) -> None:
        earlier: Movie = inputs["movie"]
        n_frames, states = earlier.n_frames, earlier.images
        if not isinstance(states, StateImages):
            frames = torch.stack([earlier.frame(frame) for frame in range(n_frames)])
            states = StateImages(frames, torch.arange(n_frames))
        images = torch.view_as_complex(states.images.detach())
        if self.reference >= len(images):
            raise InputError(
                f"reference is {self.reference}, but the states are 0 to {len(images) - 1}."
            )
        fields = self.registration(images[self.reference].abs(), images.abs(), self.generator())
        motion = StateFields(fields, states.state_of_frame)
        self.movie: Movie = ResolvedMovie(n_frames, states, motion)
        if self.average:
            shares = torch.ones(len(images))
            if "breathing" in inputs and states is earlier.images:
                shares = inputs["breathing"].memberships().sum(1)
            mean = _aligned_mean(images, fields, shares / shares.sum())
            self.movie = Movie(n_frames, StaticImage(mean), motion, states.matrix)

    def footprint(self, sizes: Sizes) -> float:
        """States and fields; an average needs five more images, on a grid twice as fine."""
        n_images = 3.5 * sizes.n_states + 5 * 2 ** len(sizes.matrix) * self.average
        return n_images * image_bytes(sizes.view(sizes.states_resolution)) if sizes.on_cpu else 0

    def to(self, *arguments: Any, **options: Any) -> RegistrationStage:
        """There is nothing left to fit, so a GPU is spared the result."""
        return self

    def outputs(self) -> dict[str, Storable]:
        return {"movie": self.movie}


def _aligned_mean(images: Tensor, fields: Tensor, shares: Tensor) -> Tensor:
    """On a grid twice as fine, where linear warps blur little."""
    fine = [2 * n for n in images.shape[1:]]
    mean = images.new_zeros(fine)
    for image, field, share in zip(images.split(1), fields.split(1), shares, strict=True):
        mean += share * warp(resize_fourier(image, fine), invert_fields(field))[0]
    return mean
