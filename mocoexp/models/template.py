"""A template image, with the changes of intensity that no warp explains."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from mocoexp.data.geometry import Geometry
from mocoexp.models.factors import Factors, block_widths
from mocoexp.models.motion.fitted import Fitted, Groups, Regularisers
from mocoexp.models.movie import ImageModel, Movie
from mocoexp.models.states import step_at
from mocoexp.operators.differences import smooth
from mocoexp.operators.grids import resize_fourier
from mocoexp.operators.warping.splines import spline_filter

# Intensity factors are near 1 where the signal changes by a tenth of bright tissue.
UNIT = 0.1
# With its gradient and Adam's moments, the term then takes at most 2 GB.
MAX_MODE_VOXELS = 2**26
# The slow phase is smoothed over this share of the longest side.
PHASE_SHARE = 0.025


class Template(ImageModel, Fitted, kind="template"):
    """image(t) = template + low-rank intensity term (t), which has one value a frame.

    rank, widths: the term's whole-grid modes and block scales; with neither there is no term.
    """

    group_names = ("template", "intensity_modes", "intensity_courses")
    penalty_names = ("intensity", "flicker")

    def __init__(
        self, matrix: Sequence[int], n_frames: int, rank: int = 0, widths: Sequence[int] = ()
    ) -> None:
        super().__init__()
        self.matrix, self.widths = tuple(matrix), tuple(widths)
        self.n_frames, self.rank = n_frames, rank
        self.image = nn.Parameter(torch.zeros(*matrix, 2))
        self.intensity = Factors(matrix, 2, n_frames, rank, widths)

    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("matrix", "n_frames", "rank", "widths")}

    def forward(self, times: Tensor) -> Tensor:
        if not (self.rank or self.widths):
            return torch.view_as_complex(self.image)[None]
        change = self.intensity(step_at(times, self.n_frames), UNIT)
        return torch.complex(*change.unbind(1)).add_(torch.view_as_complex(self.image))

    def mean_at(self, times: Tensor) -> Tensor:
        """(B, n) times to the mean image of each n."""
        return self(times)

    def changes(self, times: Tensor) -> Tensor:
        """(B, rank), whose distances are the root mean square changes of the whole-grid modes."""
        modes = self.intensity.modes.flatten(1)
        sizes, axes = torch.linalg.eigh(modes @ modes.T / math.prod(self.matrix))
        courses = self.intensity.courses[step_at(times, self.n_frames)]
        return UNIT * courses @ axes * sizes.clamp(min=0).sqrt()

    @torch.no_grad()
    def components(self) -> tuple[Tensor, Tensor]:
        """Orthonormal courses (frames, n) and images (n, *matrix), whose product is the series.

        It leaves out the intensity term's blocks.
        """
        courses = nn.functional.pad(UNIT * self.intensity.courses, (1, 0), value=1)
        orthonormal, mixing = torch.linalg.qr(courses)
        images = torch.tensordot(mixing[:, 1:], self.intensity.modes, 1).movedim(1, -1).contiguous()
        images[0].addcmul_(self.image, mixing[0, 0])
        return orthonormal, torch.view_as_complex(images)

    @torch.no_grad()
    def slow_phase(self) -> Tensor:
        """(*matrix), complex and of length 1: the phase of the template, without its detail."""
        length = PHASE_SHARE * max(self.matrix)
        angle = smooth(torch.view_as_complex(self.image), len(self.matrix), length).angle()
        return torch.polar(angle.new_ones(()), angle)

    def drop_new_modes(self) -> None:
        """Remove the whole-grid modes that have no time course yet."""
        term = self.intensity
        is_used = term.courses.any(0)
        term.modes = nn.Parameter(term.modes.data[is_used])
        term.courses = nn.Parameter(term.courses.data[:, is_used])
        self.rank = len(term.modes)

    def spatial_groups(self) -> Groups:
        return {"template": [self.image], "intensity_modes": self.intensity.spatial()}

    def temporal_groups(self) -> Groups:
        return {"intensity_courses": self.intensity.temporal()}

    def spatial_penalties(self, regularisers: Regularisers) -> dict[str, Tensor]:
        if "intensity" not in regularisers:
            return {}
        return {"intensity": self.intensity.spatial_penalty(regularisers["intensity"])}

    def temporal_penalties(self, regularisers: Regularisers) -> dict[str, Tensor]:
        return {
            label: self.intensity.temporal_penalty(regularisers[name])
            for name, label in (("intensity", "intensity_courses"), ("flicker", "flicker"))
            if name in regularisers
        }


@torch.no_grad()
def start_template(
    earlier: Movie,
    geometry: Geometry,
    order: int,
    generator: torch.Generator,
    matrix: Sequence[int],
    rank: int = 0,
    blocks: Sequence[int] | None = (),
    block_shares: Sequence[float] = (),
    start_size: float = 0.05,
    least_size: float = 0.0,
    trial_voxels: int = MAX_MODE_VOXELS,
) -> Template:
    """A template on `matrix` that continues the images of `earlier`.

    order: of the warp that will read it.
    rank: the most intensity modes. To save their cost, earlier ones of a root mean square below
        `least_size` are dropped, and new ones are tried only while all fit in `trial_voxels`.
        A method's first template tries one on any matrix, unless `trial_voxels` is 0.
    blocks: widths in voxels of the output matrix; None takes `block_shares` of its longest side.
    """
    old, n_frames = earlier.images, geometry.n_frames
    widths = block_widths(blocks, block_shares, geometry.matrix, matrix) * (n_frames > 1)
    rank, n_kept = min(rank, n_frames - 1), 0
    if isinstance(old, Template):
        image = torch.view_as_complex(old.image)
        if old.rank:
            # What does not change belongs to the template.
            mean = old.intensity.courses.mean(0)
            image = image + UNIT * torch.complex(*torch.tensordot(mean, old.intensity.modes, 1))
            old.intensity.courses.sub_(mean)
            modes, courses, sizes = old.intensity.principal_modes()
            n_kept = min(rank, int((UNIT * sizes > least_size).sum()))
    else:
        image = old(torch.tensor([0.5], device=earlier.device))[0]
    n_voxels = math.prod(matrix)
    n_kept = min(n_kept, max(1, MAX_MODE_VOXELS // n_voxels))
    n_tried = trial_voxels // n_voxels
    if trial_voxels and not isinstance(old, Template):
        # Or a large scan would be left to explain contrast uptake by motion.
        n_tried = max(n_tried, 1)
    rank = max(n_kept, min(rank, n_tried))
    template = Template(matrix, n_frames, rank, widths)
    template.image.copy_(torch.view_as_real(_regrid(image, earlier.order, matrix, order)))
    template.intensity.randomise(start_size, generator)
    for mode in range(n_kept):
        change = _regrid(torch.complex(*modes[mode]), earlier.order, matrix, order)
        template.intensity.modes[mode] = torch.stack([change.real, change.imag])
        template.intensity.courses[:, mode] = courses[:, mode]
    return template


def _regrid(image: Tensor, old_order: int, matrix: Sequence[int], order: int) -> Tensor:
    """The same picture on another matrix, for a warp of another order."""
    values = spline_filter(image, image.ndim, 1) if old_order == 3 else image
    values = resize_fourier(values, matrix)
    return spline_filter(values, image.ndim, -1) if order == 3 else values
