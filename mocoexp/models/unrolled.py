"""Model-based deep learning: a residual network that alternates with data consistency."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import partial
from inspect import signature
from typing import Annotated, Any, Literal

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from mocoexp.constraints import Positive, Range, checked
from mocoexp.models.storage import Storable
from mocoexp.operators.patches import in_patches
from mocoexp.operators.solvers import LinearMap, conjugate_gradient, largest_eigenvalue

LANCZOS_ITERATIONS = 3


class ResidualNetwork(nn.Module):
    """(B, 2 x n_images, *matrix) real and imaginary parts to those of one image.

    It adds bias-free convolutions of width 3 to the first image or, with `mixes`, to a learnt
    mean of all. Without biases, scaling the input scales the output alike.
    """

    def __init__(
        self, n_axes: int, n_images: int, width: int, layers: int, leak: float, mixes: bool = False
    ) -> None:
        super().__init__()
        channels = [2 * n_images, *[width] * (layers - 1), 2]
        self.kernels = nn.ParameterList(
            torch.zeros(after, before, *[3] * n_axes)
            for before, after in itertools.pairwise(channels)
        )
        shares = 0.7 ** torch.arange(n_images)
        self.shares = nn.Parameter(shares / shares.sum()) if mixes else None
        self.leak = leak
        self.halo = layers

    def forward(self, values: Tensor) -> Tensor:
        convolve = functional.conv2d if values.ndim == 4 else functional.conv3d
        # With channels last, oneDNN and cuDNN reorder nothing between the layers.
        features = values = values.movedim(1, -1).contiguous().movedim(-1, 1)
        *hidden, last = self.kernels
        for kernel in hidden:
            features = functional.leaky_relu_(convolve(features, kernel, padding=1), self.leak)
        kept = values[:, :2]
        if self.shares is not None:
            kept = (self.shares @ values.movedim(1, -1).unflatten(-1, (-1, 2))).movedim(-1, 1)
        return convolve(features, last, padding=1) + kept


class UnrolledNetwork(Storable, kind="unrolled_network"):
    """Reconstructs one image of any size from any coils. conf/network/unrolled.yaml has the keys.

    n_phases: how many breathing states the first unroll sees, the target among them.
    """

    @checked("network")
    def __init__(
        self,
        n_axes: Annotated[int, Range(2, 3)],
        n_phases: Annotated[int, Range(1, 1000)] = 1,
        unrolls: Annotated[int, Range(0, 1000)] = 3,
        width: Annotated[int, Range(1, 1024)] = 16,
        layers: Annotated[int, Range(2, 100)] = 3,
        leak: Annotated[float, Range(0, below=1)] = 0.0,
        consistency: Literal["cg", "gradient"] = "cg",
        iterations: Annotated[int, Range(1, 1000)] = 3,
        strength: Positive = 1.0,
        start_iterations: Annotated[int, Range(0, 1000)] = 4,
        weight_cap: Positive | None = 1.0,
        order: Literal["nearest", "rolled"] = "nearest",
        mixes: bool = True,
    ) -> None:
        super().__init__()
        self.n_axes, self.n_phases, self.unrolls = n_axes, n_phases, unrolls
        self.width, self.layers, self.leak = width, layers, leak
        self.consistency, self.iterations, self.strength = consistency, iterations, strength
        self.start_iterations, self.weight_cap = start_iterations, weight_cap
        self.order, self.mixes = order, mixes
        self.spatial = ResidualNetwork(n_axes, 1, width, layers, leak)
        self.encoder = None
        if n_phases > 1:
            self.encoder = ResidualNetwork(n_axes, n_phases, width, layers, leak, mixes)
        self.log_strength = nn.Parameter(torch.tensor(math.log(strength)))

    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in signature(UnrolledNetwork).parameters}

    @torch.no_grad()
    def randomise(self, generator: torch.Generator) -> None:
        """The last layers stay zero, so that training begins at plain data consistency."""
        for network in filter(None, (self.spatial, self.encoder)):
            for kernel in list(network.kernels)[:-1]:
                nn.init.kaiming_uniform_(kernel, self.leak, generator=generator)

    @torch.no_grad()
    def start(self, normal: LinearMap, right_side: Tensor) -> Tensor:
        """(1, *matrix): the image that the first unroll sees."""
        if self.start_iterations == 0:
            return right_side
        return conjugate_gradient(normal, right_side, iterations=self.start_iterations)

    def forward(
        self,
        normal: LinearMap,
        right_side: Tensor,
        others: Tensor | None = None,
        grid: Sequence[int] | None = None,
    ) -> Tensor:
        """(1, *matrix), from the target's AᴴWA and its (1, *matrix) AᴴWy.

        others: (n_phases - 1, *matrix), the `start` images of the other states.
        grid: patches along each axis for block-wise learning; None back-propagates plainly.
        """
        images = self.start(normal, right_side)
        # A scan's overall phase is arbitrary, so the network never sees it.
        global_phase = torch.exp(1j * images.sum().angle())
        if others is not None:
            images = torch.cat([images, others])
        images, right_side = images / global_phase, right_side / global_phase
        strength = self.log_strength.exp()
        if self.consistency == "gradient" and self.unrolls:
            strength = strength / _largest_eigenvalue(normal, right_side)
        agree = partial(self._agree, normal, right_side)
        for unroll in range(max(1, self.unrolls)):
            network = self.encoder if unroll == 0 and self.encoder is not None else self.spatial
            images = _denoise(network, images, grid)
            if self.unrolls == 0:
                break
            # A gradient step keeps just one image, so computing it again would save nothing.
            if grid is not None and self.consistency == "cg" and torch.is_grad_enabled():
                images = checkpoint(agree, images, strength, use_reentrant=False)
            else:
                images = agree(images, strength)
        return images * global_phase

    def _agree(
        self, normal: LinearMap, right_side: Tensor, image: Tensor, strength: Tensor
    ) -> Tensor:
        residual = right_side - normal(image)
        if self.consistency == "gradient":
            return image + strength * residual
        return image + conjugate_gradient(
            lambda change: normal(change) + strength * change, residual, iterations=self.iterations
        )


def _denoise(network: ResidualNetwork, images: Tensor, grid: Sequence[int] | None) -> Tensor:
    """(N, *matrix) complex to (1, *matrix)."""
    values = torch.view_as_real(images).movedim(0, -2).flatten(-2).movedim(-1, 0)[None]
    values = network(values) if grid is None else in_patches(network, values, grid, network.halo)
    return torch.view_as_complex(values.movedim(1, -1).contiguous())


def _largest_eigenvalue(normal: LinearMap, like: Tensor) -> Tensor:
    """Roughly, and from a fixed start, so that the same data always give the same image."""
    noise = torch.randn(like.shape, dtype=like.dtype, generator=torch.Generator().manual_seed(0))
    return largest_eigenvalue(normal, noise.to(like.device), LANCZOS_ITERATIONS)[0].clamp(min=1e-6)
