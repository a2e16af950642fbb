"""A template, and its changes of intensity in a temporal subspace."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from mocoexp.models.factors import rows_at
from mocoexp.models.movie import ImageModel
from mocoexp.models.states import step_at
from mocoexp.operators.differences import smooth
from mocoexp.operators.grids import resize_fourier
from mocoexp.operators.warping.splines import spline_response

# The slow phase is smoothed over this fraction of the longest side.
PHASE_LENGTH = 0.05


class SubspaceImages(ImageModel, kind="subspace_images"):
    """image(t) = template + Σ basis[step of t, k] × coefficients[k].

    template: (*matrix, 2) and coefficients: (rank, *grid, 2), as real and imaginary parts. The
    grid may be coarser than the matrix, and is then interpolated by padding its spectrum.
    basis: (time steps, rank), real.
    """

    def __init__(
        self, template: Tensor, coefficients: Tensor, basis: Tensor, steps_per_frame: int = 1
    ) -> None:
        super().__init__()
        self.template = nn.Parameter(template.contiguous())
        self.coefficients = nn.Parameter(coefficients.contiguous())
        self.basis = nn.Parameter(basis.contiguous())
        self.steps_per_frame = steps_per_frame

    @classmethod
    def still(cls, image: Tensor, n_frames: int) -> SubspaceImages:
        """A complex image that does not change."""
        template = torch.view_as_real(image.resolve_conj()).clone()
        return cls(template, template[None][:0], template.new_zeros(n_frames, 0))

    def settings(self) -> dict[str, Any]:
        names = ("template", "coefficients", "basis", "steps_per_frame")
        return {name: getattr(self, name) for name in names}

    @property
    def matrix(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(self.template.shape[:-1])

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(self.coefficients.shape[1:-1])

    @property
    def rank(self) -> int:
        return len(self.coefficients)

    def forward(self, times: Tensor) -> Tensor:
        """(B,) times to (B, *matrix); (B, n) times give the mean image of each n."""
        template = torch.view_as_complex(self.template)
        if not self.rank:
            return template[None]
        change = torch.view_as_complex(torch.tensordot(self.basis_at(times), self.coefficients, 1))
        return resize_fourier(change, self.matrix) + template

    def basis_at(self, times: Tensor) -> Tensor:
        """(B, rank), for times as in `forward`."""
        return rows_at(self.basis, step_at(times, len(self.basis), self.steps_per_frame))

    @torch.no_grad()
    def changes(self, times: Tensor) -> Tensor:
        """(B, rank), whose distances are the root mean square differences between the images."""
        energies, axes = torch.linalg.eigh(self._gram())
        return self.basis_at(times) @ (axes * energies.clamp(min=0).sqrt()).float()

    @torch.no_grad()
    def sizes(self) -> Tensor:
        """(rank,): the root mean square of each image of coefficients."""
        return self._gram().diagonal().sqrt().float()

    @torch.no_grad()
    def slow_phase(self, matrix: Sequence[int]) -> Tensor:
        """(*matrix), complex and of length 1: the template's phase, without its detail."""
        image = resize_fourier(torch.view_as_complex(self.template), matrix)
        # Weighted by brightness, so that the phase of the body reaches into lungs and air.
        angle = smooth(image * image.abs(), len(matrix), PHASE_LENGTH * max(matrix)).angle()
        return torch.polar(angle.new_ones(()), angle)

    @torch.no_grad()
    def principal(self, max_rank: int, min_size: float) -> SubspaceImages:
        """The same series by its principal components, largest first, without the faint ones.

        The basis is then orthogonal, and each of its functions has mean 0 and mean square 1.
        """
        mean = self.basis.mean(0)
        constant = torch.view_as_complex(torch.tensordot(mean, self.coefficients, 1))
        template = self.template + torch.view_as_real(resize_fourier(constant, self.matrix))
        basis, mixing = torch.linalg.qr((self.basis - mean).double())
        mixing /= math.sqrt(len(basis))
        energies, axes = torch.linalg.eigh(mixing @ self._gram() @ mixing.T)
        axes = axes.flip(1)[:, : min(max_rank, int((energies > min_size**2).sum()))]
        coefficients = torch.tensordot((axes.T @ mixing).float(), self.coefficients, 1)
        basis = (basis @ axes * math.sqrt(len(basis))).float()
        return SubspaceImages(template, coefficients, basis, self.steps_per_frame)

    @torch.no_grad()
    def extended(self, basis: Tensor, coefficients: Tensor | None = None) -> SubspaceImages:
        """With more functions of time, (time steps, n), whose coefficients are zero by default."""
        if coefficients is None:
            coefficients = self.template.new_zeros(basis.shape[1], *self.grid, 2)
        return SubspaceImages(
            self.template.data,
            torch.cat([self.coefficients, coefficients.to(self.template.device)]),
            torch.cat([self.basis, basis.to(self.template.device)], 1),
            self.steps_per_frame,
        )

    @torch.no_grad()
    def at_steps(self, steps_per_frame: int) -> SubspaceImages:
        """With so many time steps in each frame, which take the basis at their middles."""
        n_steps = len(self.basis) // self.steps_per_frame * steps_per_frame
        times = (torch.arange(n_steps, device=self.basis.device) + 0.5) / steps_per_frame
        basis = self.basis[step_at(times, len(self.basis), self.steps_per_frame)]
        return SubspaceImages(self.template.data, self.coefficients.data, basis, steps_per_frame)

    @torch.no_grad()
    def resampled(self, matrix: Sequence[int], grid: Sequence[int], order: int) -> SubspaceImages:
        """The same pictures on other grids, for a warp of this order."""
        coefficients = self.template.new_zeros(self.rank, *grid, 2)
        for old, new in zip(self.coefficients, coefficients, strict=True):
            new.copy_(self._regridded(old, matrix, grid, order))
        template = self._regridded(self.template, matrix, matrix, order).clone()
        return SubspaceImages(template, coefficients, self.basis.clone(), self.steps_per_frame)

    def _regridded(
        self, values: Tensor, matrix: Sequence[int], grid: Sequence[int], order: int
    ) -> Tensor:
        image = resize_fourier(torch.view_as_complex(values), grid)
        if order == 3 and tuple(matrix) != self.matrix:
            # A cubic warp blurs by a fixed number of the template's voxels.
            old, new = (spline_response(m, image.device, grid) for m in (self.matrix, matrix))
            image = torch.fft.ifftn(torch.fft.fftn(image).mul_(old.div_(new)))
        return torch.view_as_real(image)

    def _gram(self) -> Tensor:
        flat = self.coefficients.flatten(1)
        return (flat @ flat.T).double() / math.prod(self.grid)
