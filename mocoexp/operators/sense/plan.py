"""The SENSE operator: coil maps, then a non-uniform Fourier transform."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from mocoexp.errors import InputError
from mocoexp.operators.sense.backend import Backend, FactoredMaps, ScaledMaps
from mocoexp.operators.sense.coil_maps import CoilMaps
from mocoexp.operators.sense.compiled import OneFftBackend, PerCoilBackend
from mocoexp.operators.sense.costs import one_fft_cost, per_coil_cost, toeplitz_cost
from mocoexp.operators.sense.libraries import FinufftBackend, SigpyBackend, cupy_works
from mocoexp.operators.sense.map_fitting import MAP_TOLERANCE, factor_maps
from mocoexp.operators.sense.oversampling import OversampledGrid
from mocoexp.operators.sense.plain import PlainBackend
from mocoexp.operators.sense.toeplitz import Toeplitz

CPU_BACKENDS = ("one_fft", "per_coil", "finufft")
BACKENDS = (*CPU_BACKENDS, "torch_one_fft", "torch_per_coil", "sigpy")
MOST_TOEPLITZ_VOXELS = 2**22  # over all frames; its set-up needs 500 bytes a voxel
MOST_KSPACE_BYTES = 2**29  # that a normal operator holds for all coils at once
_USUAL_TERMS = 8

LinearMap = Callable[[Tensor], Tensor]


class SensePlan:
    """All of the operator that does not depend on the trajectory. Call it with one.

    backend: one of BACKENDS; "auto" takes the cheapest that represents the maps accurately; and
    "torch" does so among the plain torch twins. device: by default the maps'.
    """

    def __init__(
        self,
        maps: CoilMaps,
        matrix: Sequence[int],
        backend: str = "auto",
        device: torch.device | str | None = None,
    ) -> None:
        self.maps = maps if device is None else maps.to(device)
        self.matrix, self.backend = tuple(int(n) for n in matrix), backend
        if backend not in ("auto", "torch", *BACKENDS):
            raise InputError(
                f"There is no SENSE backend {backend!r}. Use auto, torch, {', '.join(BACKENDS)}."
            )
        if backend in CPU_BACKENDS and self.maps.device.type != "cpu":
            raise InputError(f"The SENSE backend {backend} runs only on the CPU. Use auto.")
        if len(self.matrix) != maps.n_axes or min(self.matrix) < 1:
            raise InputError(f"The matrix {self.matrix} does not suit {maps.n_axes}D coil maps.")
        self.grid = OversampledGrid.around(self.matrix)
        self._backends: dict[str, Backend] = {}

    def __call__(self, trajectory: Tensor) -> Sense:
        """trajectory: (B, M, D) in cycles per field of view. With B = 1 all frames share it."""
        return Sense(self, trajectory)

    def choose(self, n_samples: int) -> tuple[str, float]:
        """The backend for frames of so many samples, and its cost as `costs` counts."""
        n_coils, device = self.maps.n_coils, self.maps.device.type
        cost = per_coil_cost(self.grid, n_coils, n_samples)
        if self.backend in BACKENDS:
            return self.backend, cost
        prefix = "" if device == "cpu" and self.backend == "auto" else "torch_"
        terms = self.maps.values.shape[1:]
        likely_terms = terms if self.maps.is_series else [_USUAL_TERMS] * len(terms)
        # Fitting the maps takes time, so find out first whether it could pay.
        if one_fft_cost(self.grid, n_coils, likely_terms, n_samples) < cost and self._factored:
            terms = self._factored.coefficients.shape[1:]
            if (lower := one_fft_cost(self.grid, n_coils, terms, n_samples)) < cost:
                return prefix + "one_fft", lower
        if device == "cuda" and self.backend == "auto" and cupy_works(self.maps.device):
            return "sigpy", cost
        return prefix + "per_coil", cost

    def implementation(self, backend: str) -> Backend:
        if backend not in self._backends:
            # Tensors made in inference mode could not be used in training afterwards.
            with torch.inference_mode(False), torch.no_grad():
                self._backends[backend] = self._build(backend)
        return self._backends[backend]

    @cached_property
    def plain_maps(self) -> ScaledMaps:
        return ScaledMaps(self.maps, self.matrix, 1.0)

    @cached_property
    def without_coils(self) -> SensePlan:
        return SensePlan(
            CoilMaps.uniform(len(self.matrix)), self.matrix, self.backend, self.maps.device
        )

    @cached_property
    def _factored(self) -> FactoredMaps | None:
        return factor_maps(self.maps, self.grid)

    def _build(self, backend: str) -> Backend:
        if backend == "sigpy":
            return SigpyBackend(self.plain_maps)
        if backend == "finufft":
            scale = 1 / math.sqrt(math.prod(self.matrix))
            return FinufftBackend(ScaledMaps(self.maps, self.matrix, scale))
        if backend.endswith("per_coil"):
            scaled = ScaledMaps(self.maps, self.matrix, self.grid.deapodisation(self.maps.device))
            return (PerCoilBackend if backend == "per_coil" else PlainBackend)(self.grid, scaled)
        if self._factored is None:
            raise InputError(
                f"The SENSE backend {backend} needs smooth coil maps, and no short series fits "
                f"these to {MAP_TOLERANCE:.1%}. Use auto."
            )
        return (OneFftBackend if backend == "one_fft" else PlainBackend)(self.grid, self._factored)


class Sense:
    """y[c, k] = sum over p of maps[c, p] x[p] exp(-2 pi i k.p) / sqrt(voxels), for each frame.

    Differentiable, any number of times, in images and k-space; not in the trajectory or maps.
    """

    def __init__(self, plan: SensePlan, trajectory: Tensor) -> None:
        if trajectory.ndim != 3 or trajectory.shape[2] != len(plan.matrix):
            raise InputError(
                f"The trajectory has shape {tuple(trajectory.shape)}, "
                f"not (frames, samples, {len(plan.matrix)})."
            )
        self.plan, self.trajectory = plan, trajectory.detach().float().contiguous()
        self.backend, self._cost = plan.choose(trajectory.shape[1])
        self._implementation = plan.implementation(self.backend)
        self._points = self._implementation.locate(self.trajectory)

    def forward(self, images: Tensor) -> Tensor:
        """Images (B, *matrix) to k-space (B, C, M)."""
        self._check("images", images, self.plan.matrix)
        return _apply_linear(images, self._forward, self._adjoint)

    def adjoint(self, kspace: Tensor) -> Tensor:
        """K-space (B, C, M) to images (B, *matrix)."""
        self._check("k-space samples", kspace, (self.plan.maps.n_coils, self.trajectory.shape[1]))
        return _apply_linear(kspace, self._adjoint, self._forward)

    def normal(self, weights: Tensor) -> LinearMap:
        """images -> adjoint(weights * forward(images)), for constant real weights (B, M)."""
        self._check("weights", weights, self.trajectory.shape[1:2])
        plan, weights = self.plan, weights.detach().float()
        if not (
            plan.backend == "auto"
            and self.backend in CPU_BACKENDS
            and len(weights) * math.prod(plan.matrix) <= MOST_TOEPLITZ_VOXELS
            and toeplitz_cost(plan.matrix, plan.maps.n_coils, weights.shape[1]) < self._cost
        ):
            n_bytes = 8 * plan.maps.n_coils * weights.numel()
            if n_bytes > MOST_KSPACE_BYTES and not self.backend.endswith("one_fft"):
                by_coil = partial(self._normal_by_coil, weights)
                return lambda images: _apply_linear(images, by_coil, by_coil)
            return lambda images: self.adjoint(self.forward(images) * weights[:, None])
        frames = zip(self.trajectory.expand(len(weights), -1, -1), weights, strict=True)
        convolutions = [Toeplitz(*frame, plan.matrix) for frame in frames]

        def convolve(images: Tensor) -> Tensor:
            self._check("images", images, plan.matrix)
            result = torch.zeros_like(images)
            parts = images.chunk(len(convolutions)), result.chunk(len(convolutions))
            for convolution, some, total in zip(convolutions, *parts, strict=True):
                for _, maps in plan.plain_maps:
                    total += convolution(some, maps)
            return result

        return lambda images: _apply_linear(images, convolve, convolve)

    def _normal_by_coil(self, weights: Tensor, images: Tensor) -> Tensor:
        """A whole scan's k-space can be far larger than its images, so one coil's is held."""
        self._check("images", images, self.plan.matrix)
        nufft, total = (
            self.plan.without_coils.implementation(self.backend),
            torch.zeros_like(images),
        )
        for coil in self.plan.plain_maps.each_coil():
            kspace = nufft.forward(images * coil, self._points).mul_(weights[:, None])
            total.addcmul_(nufft.adjoint(kspace, self._points), coil.conj())
        return total

    def _forward(self, images: Tensor) -> Tensor:
        return self._implementation.forward(images, self._points)

    def _adjoint(self, kspace: Tensor) -> Tensor:
        return self._implementation.adjoint(kspace, self._points)

    def _check(self, name: str, values: Tensor, shape: Sequence[int]) -> None:
        """The kernels check no bounds, so no wrong shape may reach them."""
        if values.shape[1:] != tuple(shape) or len(self.trajectory) not in (1, len(values)):
            expected = (len(self.trajectory), *shape)
            raise InputError(f"The {name} have shape {tuple(values.shape)}, not {expected}.")


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor, apply: LinearMap, adjoint: LinearMap) -> Tensor:
        context.maps = adjoint, apply
        return apply(values.detach())

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _apply_linear(gradient, *context.maps), None, None


def _apply_linear(values: Tensor, apply: LinearMap, adjoint: LinearMap) -> Tensor:
    values = values.to(torch.complex64).resolve_conj().resolve_neg().contiguous()
    if values.requires_grad and torch.is_grad_enabled():
        return _Linear.apply(values, apply, adjoint)
    return apply(values.detach())
