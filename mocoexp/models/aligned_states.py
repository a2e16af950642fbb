"""State images that already hold their motion, with the fields that would align them."""

from __future__ import annotations

from torch import Tensor

from mocoexp.models.movie import Movie
from mocoexp.operators.warping.fields import invert_fields
from mocoexp.operators.warping.warp import warp


class ResolvedMovie(Movie, kind="resolved_movie"):
    """A movie whose `images` are the frames themselves. `motion` only describes them.

    So frame(x) ≈ reference(x + field(x)), as in any movie, but no frame is drawn by a warp.
    """

    def forward(self, times: Tensor) -> Tensor:
        return super().render(self.images(times), None, times)

    def render(self, images: Tensor, fields: Tensor | None, times: Tensor) -> Tensor:
        """Without fields, the caller asks for tissue where the reference has it."""
        if fields is None and self.motion is not None:
            return warp(images, invert_fields(self.motion(times)), self.matrix)
        return super().render(images, None, times)


class ExternalMovie(ResolvedMovie, kind="external_movie"):
    """Frames from another program, which nothing kept from the held-out readouts."""
