"""MoCo-SToRM's motion: a convolutional generator turns each time step's latent into a field."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from mocoexp.constraints import Count, Index, Share, Widths, checked
from mocoexp.data.geometry import Geometry
from mocoexp.errors import InputError
from mocoexp.models.factors import resample_steps
from mocoexp.models.motion.fitted import FittedMotion, Groups, Regularisers
from mocoexp.models.motion.latents import breathing_axes
from mocoexp.models.movie import MotionModel
from mocoexp.models.states import step_at
from mocoexp.operators.grids import resize_linear

# The generator's output is in hundredths of the longest side, which makes breathing about 1.
UNIT = 0.01
KERNEL = 3
# Standard deviations of the first layer's biases and of the last layer's weights at the start.
START_BIAS, START_OUTPUT = 1.0, 0.1
N_PROBES, PROBE_STEP = 8, 0.1


def convolve(values: Tensor, kernel: Tensor, bias: Tensor) -> Tensor:
    """(B, before, *grid) to (B, after, *grid), by an (after, before, 3, ...) kernel."""
    if values.ndim == 4:
        return functional.conv2d(values, kernel, bias, padding=1)
    if values.device.type != "cpu":
        return functional.conv3d(values, kernel, bias, padding=1)
    # On a CPU, conv3d is several times slower than this for one small volume.
    slices = values.transpose(1, 2).flatten(0, 1).contiguous(memory_format=torch.channels_last)
    planes = functional.conv2d(slices, kernel.movedim(2, 0).flatten(0, 1), padding=1)
    before, own, after = planes.unflatten(0, (len(values), -1)).chunk(KERNEL, 2)
    total = own + bias[:, None, None]
    total[:, 1:] += before[:, :-1]
    total[:, :-1] += after[:, 1:]
    return total.transpose(1, 2)


class Generator(nn.Module):
    """(B, latent_size) to (B, D, *grid).

    The first layer is a transposed convolution that spreads the latent over the coarsest grid.
    Convolutions follow, one for each further entry of `features` and a linear one for the output.
    doublings: how many of the last convolutions work on a grid twice as fine as the one before.
    slope: of the rectifier below zero.

    Weights are kept at unit size and scaled when used, so one learning rate suits every width.
    """

    def __init__(
        self,
        grid: Sequence[int],
        latent_size: int,
        features: Sequence[int],
        doublings: int,
        slope: float,
    ) -> None:
        super().__init__()
        self.slope = slope
        self.grids = [
            tuple(min(n, max(2, math.ceil(n / 2 ** min(left, doublings)))) for n in grid)
            for left in range(len(features), -1, -1)
        ]
        self.spread = nn.Parameter(torch.zeros(latent_size, features[0], *self.grids[0]))
        self.offset = nn.Parameter(torch.zeros(features[0], *self.grids[0]))
        widths = [*features[1:], len(grid)]
        self.kernels = nn.ParameterList(
            torch.zeros(after, before, *[KERNEL] * len(grid))
            for before, after in zip(features, widths, strict=True)
        )
        self.biases = nn.ParameterList(torch.zeros(width) for width in widths)

    @torch.no_grad()
    def randomise(self, random: torch.Generator) -> None:
        self.spread.normal_(0, 0.5, generator=random)
        self.offset.normal_(0, START_BIAS, generator=random)
        for kernel in self.kernels:
            kernel.normal_(generator=random)
        self.kernels[-1].mul_(START_OUTPUT)

    def forward(self, latents: Tensor) -> Tensor:
        values = torch.tensordot(latents, self.spread, 1) + self.offset
        for kernel, bias, grid in zip(self.kernels, self.biases, self.grids[1:], strict=True):
            values = resize_linear(functional.leaky_relu(values, self.slope), grid)
            scale = math.sqrt(2 / kernel[0].numel())
            values = convolve(values, kernel * scale, bias * scale)
        return values


class GeneratedFields(FittedMotion, kind="generated_fields"):
    """field(t) = generator(latents[t]). The warp interpolates it from `grid` to the image.

    sides: the field of view's relative side lengths; by default those of the grid.
    The other arguments are those of `Generator`.
    """

    group_names = ("generator", "latents")
    penalty_names = ("temporal",)
    to_fields_of_view: Tensor

    def __init__(
        self,
        grid: Sequence[int],
        n_frames: int,
        latent_size: int,
        features: Sequence[int],
        doublings: int = 0,
        slope: float = 0.0,
        steps_per_frame: int = 1,
        sides: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        self.grid, self.features, self.sides = tuple(grid), tuple(features), tuple(sides or grid)
        self.n_frames, self.steps_per_frame = n_frames, steps_per_frame
        self.latent_size, self.doublings, self.slope = latent_size, doublings, slope
        self.generator = Generator(grid, latent_size, features, doublings, slope)
        self.latents = nn.Parameter(torch.zeros(n_frames * steps_per_frame, latent_size))
        scale = (UNIT * max(self.sides) / torch.tensor(self.sides)).reshape(-1, *[1] * len(grid))
        self.register_buffer("to_fields_of_view", scale.float(), persistent=False)

    def settings(self) -> dict[str, Any]:
        names = ("grid", "n_frames", "latent_size", "features", "doublings", "slope")
        return {name: getattr(self, name) for name in (*names, "steps_per_frame", "sides")}

    def forward(self, times: Tensor) -> Tensor:
        return self.fields_at(self.latents[step_at(times, len(self.latents), self.steps_per_frame)])

    def mean_at(self, times: Tensor) -> Tensor:
        """The field of the mean latent."""
        steps = step_at(times, len(self.latents), self.steps_per_frame)
        return self.fields_at(self.latents[steps].mean(1))

    def fields_at(self, latents: Tensor) -> Tensor:
        """(B, latent_size) to (B, D, *grid), in fields of view."""
        return self.generator(latents) * self.to_fields_of_view

    def with_latents(self, latents: Tensor, steps_per_frame: int = 1) -> GeneratedFields:
        """A copy of the generator with other (time steps, latent_size) latents."""
        fields = copy.deepcopy(self)
        fields.n_frames, fields.steps_per_frame = len(latents) // steps_per_frame, steps_per_frame
        fields.latents = nn.Parameter(latents.detach().to(self.latents).contiguous().clone())
        return fields

    @torch.no_grad()
    def aligned(self) -> GeneratedFields:
        """The same fields from latents that can be read; see `breathing_axes`.

        The fit leaves the latents' origin, scale and mixture open, as the first layer can undo
        any affine map of them.
        """
        latents = self.latents.cpu().double()
        centre = latents.mean(0)
        mixing = breathing_axes(latents, self._metric())
        fields = self.with_latents((latents - centre) @ mixing, self.steps_per_frame)
        spread = self.generator.spread
        fields.generator.offset.add_(torch.tensordot(centre.to(spread), spread, 1))
        fields.generator.spread.copy_(torch.tensordot(mixing.inverse().to(spread), spread, 1))
        return fields

    def _metric(self) -> Tensor:
        """M, such that a step d of the latent moves the points by a mean square of dᵀ M d."""
        steps = PROBE_STEP * torch.eye(self.latent_size, device=self.latents.device)
        probes = torch.linspace(0, len(self.latents) - 1, N_PROBES).long()
        total = torch.zeros(self.latent_size, self.latent_size, dtype=torch.float64)
        for latent in self.latents[probes]:
            change = self.generator(latent + steps) - self.generator(latent - steps)
            slopes = change.flatten(1).cpu().double() / (2 * PROBE_STEP)
            total += slopes @ slopes.T
        return total / (N_PROBES * math.prod(self.grid))

    def spatial_groups(self) -> Groups:
        return {"generator": list(self.generator.parameters())}

    def temporal_groups(self) -> Groups:
        return {"latents": [self.latents]}

    def temporal_penalties(self, regularisers: Regularisers) -> dict[str, Tensor]:
        if "temporal" not in regularisers:
            return {}
        return {"temporal": regularisers["temporal"](self.latents.T[:, None], 1)}

    def signals(self) -> dict[str, Tensor]:
        return {f"latent {i + 1}": course for i, course in enumerate(self.latents.detach().T)}


@checked
def start_generated_fields(
    earlier: MotionModel | None,
    geometry: Geometry,
    steps_per_frame: int,
    random: torch.Generator,
    latent_size: Count = 8,
    features: Widths = (16, 8, 8),
    control_points: Count = 24,
    doublings: Index = 1,
    slope: Share = 0.6,
) -> GeneratedFields:
    """Fields for the motion stage: those of `earlier`, or a random generator with zero latents.

    control_points: along the longest side; never more than one a voxel.
    """
    if isinstance(earlier, GeneratedFields):
        latents = resample_steps(earlier.latents.data, geometry.n_frames * steps_per_frame)
        return earlier.with_latents(latents, steps_per_frame)
    if earlier is not None:
        raise InputError(f"A generator cannot continue motion of the kind {earlier.kind!r}.")
    if doublings > len(features):
        raise InputError(
            f"The generator's doublings must be at most {len(features)}, its number of "
            f"convolutions, not {doublings}."
        )
    fineness = min(1, control_points / max(geometry.matrix))
    grid = [max(2, round(n * fineness)) for n in geometry.matrix]
    voxel = geometry.voxel_mm or [1.0] * len(grid)
    sides = [float(n * size) for n, size in zip(geometry.matrix, voxel, strict=True)]
    fields = GeneratedFields(
        grid, geometry.n_frames, latent_size, features, doublings, slope, steps_per_frame, sides
    )
    fields.generator.randomise(random)
    return fields
