"""The one shape of every method's answer: images, perhaps warped by motion.

Time is in frames: frame t lasts from t to t + 1, so its middle is t + 0.5.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mocoexp.models.schedule import mixture
from mocoexp.models.storage import Storable
from mocoexp.operators.gains import Dimming, apply_gains
from mocoexp.operators.grids import positions, resize_fourier, resize_linear
from mocoexp.operators.warping.fields import invert_fields
from mocoexp.operators.warping.warp import warp


class ImageModel(Storable):
    """Complex images over time, before any motion."""

    matrix: tuple[int, ...]

    def forward(self, times: Tensor) -> Tensor:
        """(B,) times to (B, *matrix); a model that never changes may give (1, *matrix)."""
        raise NotImplementedError


class MotionModel(Storable):
    """Displacement over time, on a grid of control points that spans the field of view."""

    grid: tuple[int, ...]

    def forward(self, times: Tensor) -> Tensor:
        """(B,) times to (B, D, *grid), in fields of view: frame(x) = image(x + field(x))."""
        raise NotImplementedError

    def signals(self) -> dict[str, Tensor]:
        """Named curves over the scan, each (time points,), for trackers and the report."""
        return {}


class Movie(Storable, kind="movie"):
    """Images warped by motion, at the intensity of the prepared k-space.

    matrix: the grid that warped images are drawn on; by default that of `images`.
    steps_per_frame: how many instants of a frame the motion resolves.
    order: 1 warps linearly; 3 reads the images as coefficients of a cubic B-spline.
    shading: a gain that stays with the scanner while the body moves through it.
    """

    def __init__(
        self,
        n_frames: int,
        images: ImageModel,
        motion: MotionModel | None = None,
        matrix: Sequence[int] | None = None,
        steps_per_frame: int = 1,
        order: int = 1,
        shading: ImageModel | None = None,
    ) -> None:
        super().__init__()
        self.n_frames = n_frames
        self.images = images
        self.motion = motion
        self.matrix = tuple(matrix or images.matrix)
        self.steps_per_frame = steps_per_frame
        self.order = order
        self.shading = shading

    def settings(self) -> dict[str, Any]:
        names = ("n_frames", "images", "motion", "matrix", "steps_per_frame", "order", "shading")
        return {name: getattr(self, name) for name in names}

    @property
    def device(self) -> torch.device:
        return next(iter(self.images.state_dict().values())).device

    def forward(self, times: Tensor) -> Tensor:
        """(B, *self.matrix): what the scanner saw at each of (B,) times."""
        fields = None if self.motion is None else self.motion(times)
        return self.render(self.images(times), fields, times)

    def render(self, images: Tensor, fields: Tensor | None, times: Tensor) -> Tensor:
        """`forward`, from images and fields that the caller has already computed."""
        if fields is None and self.order == 1:
            seen = resize_fourier(images, self.matrix)
        else:
            seen = warp(
                images, self._no_motion() if fields is None else fields, self.matrix, self.order
            )
        shading = None if self.shading is None else self.shading(times)
        seen = apply_gains(seen, shading, None if fields is None else self.dimming_by(fields))
        return seen.expand(len(times), *self.matrix)

    def dimming_by(self, fields: Tensor) -> Dimming | None:
        """How the signal follows the fields' change of volume, if it does."""
        return None

    def times_of(self, frame: int) -> Tensor:
        """(steps_per_frame,): the instants that make up a frame."""
        steps = torch.arange(self.steps_per_frame, device=self.device)
        return frame + (steps + 0.5) / self.steps_per_frame

    @property
    def schedule(self) -> Tensor | None:
        """(frames, readouts a frame): each readout's state, if the method sorted them."""
        parts = (getattr(part, "state_of_frame", None) for part in (self.images, self.motion))
        return next((states for states in parts if states is not None and states.ndim == 2), None)

    def mixture_of(self, frame: int) -> tuple[Tensor, Tensor]:
        """The times whose images make up a frame, and the share of each."""
        if self.schedule is not None:
            return mixture(self.schedule, frame)
        times = self.times_of(frame)
        return times, torch.full_like(times, 1 / len(times))

    @torch.no_grad()
    def frame(
        self,
        frame: int,
        matrix: Sequence[int] | None = None,
        reach: Sequence[float] | None = None,
        aligned: bool = False,
    ) -> Tensor:
        """The mean image over a frame, on `matrix`, cut to the ellipsoid `reach` of k-space.

        aligned: leave the motion out, so that tissue stays where the template has it.
        """
        total = torch.zeros(self.matrix, dtype=torch.complex64, device=self.device)
        times, shares = self.mixture_of(frame)
        for time, share in zip(times[:, None], shares, strict=True):
            image = self.render(self.images(time), None, time) if aligned else self(time)
            total.addcmul_(image[0], share)
        return resize_fourier(total, matrix or self.matrix, reach)

    @torch.no_grad()
    def displacement(
        self, frame: int, matrix: Sequence[int] | None = None, inverse: bool = False
    ) -> Tensor | None:
        """(D, *matrix) at the middle of a frame, in voxels of `matrix`; None without motion.

        A binned method gives the mean over the states of the frame's readouts.
        inverse: the field that pulls the frame back onto the unwarped images.
        """
        if self.motion is None:
            return None
        matrix = tuple(matrix or self.matrix)
        times, shares = self.mixture_of(frame)
        if self.schedule is None:
            times = times[(len(times) - 1) // 2 : len(times) // 2 + 1]
            shares = torch.full_like(times, 1 / len(times))
        field = torch.tensordot(shares, self.motion(times), 1)
        if inverse:
            field = invert_fields(field[None], points=positions(matrix, self.device)[None])[0]
        return resize_linear(field, matrix) * field.new_tensor(matrix).view(-1, *[1] * len(matrix))

    def _no_motion(self) -> Tensor:
        n_axes = len(self.matrix)
        return torch.zeros(1, n_axes, *[2] * n_axes, device=self.device)
