"""A template and its changes of intensity, solved for under one motion."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from mocoexp.models.motion.fitted import FittedMotion
from mocoexp.models.movie import Movie
from mocoexp.models.regularisers.base import Regulariser
from mocoexp.models.regularisers.smoothness import TotalVariation
from mocoexp.models.subspace import SubspaceImages
from mocoexp.operators.grids import resize_fourier, resize_linear
from mocoexp.operators.warping.splines import spline_response
from mocoexp.stages.joint.basis import salient_axes
from mocoexp.stages.joint.bins import steps_of_bins
from mocoexp.stages.joint.image_parts import USUAL_WEIGHT
from mocoexp.stages.joint.readouts import Readouts
from mocoexp.stages.joint.solver import Momentum, Surrogate, inner, sampling_spectra

# On the edges of all coefficients together, whose cost grows as their root: it holds the noise
# down, and leaves a true edge most of its height. Its weight is in units of the image's noise.
CONTRAST = TotalVariation(2.2, rounding=0.004, edge=0.001)
FIRST_WEIGHT = 1.2
# The two weights that an update tries lie this factor below and above the present one.
TRIAL_FACTOR = 1.4
# The weight settles this factor below the one that predicts best. That one gives up the contrast
# of a small lesion, which hardly counts in an error over the whole body.
RESTRAINT = 1.5
# A component stays if the validation readouts confirm this fraction of it.
CONFIRMED = 0.3
# Whatever they say, it goes below the first size and stays above the second, in units of the noise.
MIN_SIZE, CLEAR_SIZE = 0.02, 0.5
# What noise alone puts into a component, in the same units.
FAINT_SIZE = 0.2
# The surrogate overstates the mean curvature by this factor, as warps make it uneven.
MARGIN = 1.2
# A lone sample bears on the template and on all coefficients. This much of it is the template's.
TEMPLATE_FRACTION = 0.25
# Its solver takes so many times the steps, as it has one image and fills the gaps in k-space.
TEMPLATE_STEPS = 3
# A damping of 1 is safe for any update. Most need less, and it may fall by this factor in a pass.
MIN_DAMPING, DAMPING_FALL = 0.4, 0.3
# Where samples are dense, the curvature may still exceed its mean by this fraction of it.
EXCESS_FLOOR = 0.25


@dataclass(frozen=True)
class Penalties:
    """intensity_weight: as `method.intensity_weight`. n_steps: of the solver, after each pass."""

    template: Regulariser
    intensity_weight: float | None
    phase_weight: float
    n_steps: int


class ImageFit(nn.Module):
    """One pass sums the data term's exact gradient. `update` then minimises a surrogate of the
    cost, which takes many cheap steps and no k-space.

    weight: on `CONTRAST`.
    damping: how much of the sparse samples' excess curvature the surrogate allows for. Each pass
        shows the true curvature along the last update, and so corrects it.
    secant: of the last update, its product with the gradient before it, and its two curvatures.
    gradients: of the template and of the coefficients, each (2, images, *grid, 2): for the
        fitted readouts, and for the validation readouts.
    """

    weight: Tensor
    damping: Tensor
    secant: Tensor
    n_updates: Tensor
    bin_of_step: Tensor

    def __init__(self, movie: Movie, penalties: Penalties) -> None:
        super().__init__()
        self.movie, self.penalties = movie.requires_grad_(False), penalties
        # Its template has detail that the first levels cannot hold.
        self._first = [self.images.principal(0, 0)]
        given = penalties.intensity_weight
        weight = FIRST_WEIGHT * (1 if given is None else given / USUAL_WEIGHT)
        self.register_buffer("weight", torch.tensor(weight))
        self.register_buffer("damping", torch.tensor(1.0))
        self.register_buffer("n_updates", torch.tensor(0))
        self.register_buffer("secant", torch.zeros(3, dtype=torch.float64))
        self.register_buffer("bin_of_step", torch.zeros(0, dtype=torch.long))

    @property
    def images(self) -> SubspaceImages:
        assert isinstance(self.movie.images, SubspaceImages)
        return self.movie.images

    @property
    def intensity_weight(self) -> float:
        """`weight`, in the units of `method.intensity_weight`."""
        return float(self.weight) * USUAL_WEIGHT / FIRST_WEIGHT

    @property
    def momenta(self) -> tuple[Momentum, Momentum]:
        return self.of_template, self.of_contrast

    def noise(self) -> float:
        """Of the whole scan's image, as a fraction of bright tissue, by the last pass."""
        return self.readouts.residuals()[0] * self.readouts.weigh.noise_gain

    def roughness(self) -> float:
        """The total variation of the changes of intensity."""
        channels = self.images.coefficients.movedim(-1, 1).flatten(0, 1)[None]
        return float(CONTRAST(channels, len(self.images.grid))) if self.images.rank else 0.0

    def start_level(
        self, images: SubspaceImages, grid: tuple[int, ...], readouts: Readouts
    ) -> None:
        """Go on from these images. grid: of the coefficients."""
        matrix, order = readouts.view.matrix, self.movie.order
        new = images.resampled(matrix, grid, order).requires_grad_(False)
        if hasattr(self, "readouts"):
            first = self._first[0]
            coarse = first.resampled(images.matrix, images.matrix, order)
            new.template.data += first.resampled(matrix, matrix, order).template.data
            new.template.data -= coarse.resampled(matrix, matrix, order).template.data
        self.movie.images, self.movie.matrix, self.readouts = new, matrix, readouts
        self.of_template, self.of_contrast = map(Momentum, (new.template[None], new.coefficients))
        self.bin_of_step = torch.arange(readouts.n_steps)
        self._spectra: dict[tuple[int, ...], Tensor] = {}
        self.secant.zero_()
        self.damping.fill_(MIN_DAMPING)
        self.n_updates.zero_()

    def start_pass(self) -> None:
        self.readouts.start_epoch()
        self.bins = sorted(steps_of_bins(self.bin_of_step), key=len)
        blocks = self.images.template[None], self.images.coefficients
        self.gradients = [x.new_zeros(2, *x.shape) for x in blocks]

    def add(self, bins: Iterable[Tensor]) -> None:
        """Add the gradient of these motion bins' readouts."""
        movie, images, (of_template, of_contrast) = self.movie, self.images, self.gradients
        for steps in self.readouts.pieces(bins):
            times = self.readouts.times(steps)
            unwarped = images(times).expand(len(steps), *images.matrix).requires_grad_()
            fields = movie.motion.mean_at(times) if isinstance(movie.motion, FittedMotion) else None
            seen = movie.render(unwarped, fields, times[:, 0])
            gradients, _, _ = self.readouts.gradients(steps, seen.detach(), True)
            for index, gradient in enumerate(gradients):
                (gradient,) = torch.autograd.grad(seen, unwarped, gradient, retain_graph=True)
                of_template[index, 0] += torch.view_as_real(gradient.sum(0))
                if images.rank:
                    # Per voxel of the coefficients' grid, so that the curvature is the template's.
                    coarse = torch.view_as_real(resize_fourier(gradient, images.grid))
                    of_contrast[index].flatten(1).addmm_(
                        images.basis_at(times).T, coarse.flatten(1)
                    )

    @torch.no_grad()
    def update(self, fits_validation: bool, is_last: bool) -> None:
        """Step after a pass. fits_validation: with those readouts as data like the rest."""
        images, penalties, noise = self.images, self.penalties, self.noise()
        self._correct_damping()
        of_template, of_contrast = (
            x.sum(0, True) if fits_validation else x for x in self.gradients
        )
        del self.gradients
        # The template has the first claim on a new level's detail. What the coefficients take of
        # it is noise to them, which their penalty is slow to hand back.
        is_alone = not images.rank or (not self.n_updates and not is_last)
        self.n_updates += 1
        one, fraction = torch.ones(1), 1 if is_alone else TEMPLATE_FRACTION
        surrogate = self._surrogate(images.matrix, penalties.template, one, one * fraction)
        change = surrogate.solve(
            images.template[None], of_template[0], noise, TEMPLATE_STEPS * penalties.n_steps
        )
        images.template.data += self._step(0, surrogate, change, of_template[0], is_last)[0]
        if not is_alone:
            # A faint component is mostly noise, so its edges cost more and it moves more slowly.
            sizes = images.sizes().cpu().clamp(min=1e-12)
            scales = ((sizes.max() / sizes) ** 0.25).clamp(max=2)
            claims = sizes.clamp(min=FAINT_SIZE * noise).sqrt()
            surrogate = self._surrogate(
                images.grid, CONTRAST, scales, (1 - fraction) * claims / claims.sum()
            )
            change = self._contrast_change(surrogate, of_contrast, noise)
            images.coefficients.data += self._step(1, surrogate, change, of_contrast[0], is_last)

    @torch.no_grad()
    def keep_confirmed(self, max_rank: int) -> None:
        """In place of an update: drop the components that the validation readouts do not show."""
        images = self.images
        if not images.rank:
            return
        axes = salient_axes(images.coefficients)
        mixed = torch.tensordot(axes, images.coefficients, 1)
        surrogate = self._surrogate(images.grid, CONTRAST, torch.ones(1), torch.ones(1))
        kept = []
        for index, image in enumerate(mixed):
            # The factors on the component that the fitted and the validation readouts ask for.
            energy = surrogate.energy(image[None], self._curvatures(images.grid)[0])
            fitted, validation = (
                1
                - inner(image, torch.tensordot(axes[index], sums, 1))
                / max(fraction * energy, 1e-30)
                for sums, fraction in zip(self.gradients[1], self.readouts.fractions(), strict=True)
            )
            size = float(image.square().sum(-1).mean().sqrt()) / self.noise()
            if size > CLEAR_SIZE or (size > MIN_SIZE and validation > CONFIRMED * fitted):
                kept.append(index)
        rows = torch.tensor(kept[:max_rank], dtype=torch.long)
        basis = images.basis @ axes[rows].T
        self.movie.images = SubspaceImages(
            images.template.data, mixed[rows], basis, images.steps_per_frame
        )
        del self.gradients

    def _contrast_change(self, surrogate: Surrogate, gradients: Tensor, noise: float) -> Tensor:
        """The change, for a weight that has moved towards what the validation readouts ask for."""

        def solved(factor: float) -> Tensor:
            weight = factor * float(self.weight) * noise
            return surrogate.solve(
                self.images.coefficients, gradients[0], weight, self.penalties.n_steps
            )

        if self.penalties.intensity_weight is not None or len(gradients) == 1:
            return solved(1)
        change = solved(1 / TRIAL_FACTOR)
        across = solved(TRIAL_FACTOR).sub_(change)
        curvature = self.readouts.fractions()[1] * self._curvatures(self.images.grid)[0]
        slope = inner(gradients[1], across) + surrogate.energy(change, curvature, across)
        best = -slope / max(surrogate.energy(across, curvature), 1e-30)
        chosen = min(max(best - math.log(RESTRAINT, TRIAL_FACTOR**2), 0), 1)
        self.weight *= TRIAL_FACTOR ** (2 * chosen - 1)
        return change.add_(across, alpha=chosen)

    def _surrogate(
        self, grid: tuple[int, ...], regulariser: Regulariser, scales: Tensor, fractions: Tensor
    ) -> Surrogate:
        """fractions: (K,), how much of a lone sample's residual each image may take up."""
        movie, view = self.movie, self.readouts.view
        size = view.on_matrix(grid).coil_power().sqrt().expand(grid)
        if movie.shading is not None:
            size = size * resize_linear(movie.shading(torch.zeros(1))[0].abs(), grid)
        gain = self.images.slow_phase(grid).conj() * size.clamp(min=0.5 * float(size.median()))
        mean, excess = self._curvatures(grid)
        scales = scales[:, None] * torch.tensor([1, self.penalties.phase_weight])
        dampings = (self.damping / fractions.to(mean.device)).view(-1, *[1] * len(grid))
        curvature = torch.addcmul(MARGIN * mean, dampings, excess)
        return Surrogate(curvature, gain, scales.to(gain.device), regulariser)

    def _curvatures(self, grid: tuple[int, ...]) -> Tensor:
        if grid not in self._spectra:
            spectra = sampling_spectra(self.readouts, grid)
            spectra[1] += EXCESS_FLOOR * spectra[0]
            if self.movie.order == 3:
                spectra *= spline_response(self.images.matrix, spectra.device, grid) ** 2
            self._spectra[grid] = spectra
        return self._spectra[grid]

    def _voxel_ratio(self, block: int) -> float:
        """The template's voxels in one of the template (0) or of the coefficients (1)."""
        return (math.prod(self.images.matrix) / math.prod(self.images.grid)) ** block

    def _step(
        self, block: int, surrogate: Surrogate, change: Tensor, gradient: Tensor, is_last: bool
    ) -> Tensor:
        """The whole update of the template (0) or the coefficients (1), which `secant` notes."""
        move = self.momenta[block](change, not is_last)
        mean = surrogate.energy(move, MARGIN * self._curvatures(tuple(move.shape[1:-1]))[0])
        whole = sum(
            surrogate.energy(*pair) for pair in zip(move[:, None], surrogate.curvature, strict=True)
        )
        figures = [inner(move, gradient), mean, (whole - mean) / float(self.damping)]
        self.secant += self._voxel_ratio(block) * self.secant.new_tensor(figures)
        return move

    def _correct_damping(self) -> None:
        before, mean, excess = self.secant.tolist()
        self.secant.zero_()
        if excess <= 0:
            return
        pairs = enumerate(zip(self.momenta, self.gradients, strict=True))
        after = sum(self._voxel_ratio(block) * inner(x.move, sums[0]) for block, (x, sums) in pairs)
        needed = (after - before - mean) / excess
        if needed > self.damping:
            for momentum in self.momenta:
                momentum.restart()
        self.damping.fill_(max(needed, DAMPING_FALL * float(self.damping), MIN_DAMPING))
