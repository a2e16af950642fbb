"""Trials of the operators on one device: their errors against plain versions, and their speeds."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mocoexp.operators.blocks import BlockLayout, add_blocks, sweep_blocks, synthesise
from mocoexp.operators.gains import apply_gains
from mocoexp.operators.grids import positions
from mocoexp.operators.modules import DifferenceOp, SenseOp, WarpOp, WaveletOp
from mocoexp.operators.sense.libraries import cupy_works
from mocoexp.operators.variation import total_variation
from mocoexp.operators.warping.fields import jacobian_determinant
from mocoexp.operators.warping.splines import sharpen

MATRICES = ((24, 20), (16, 13, 20))
ROUNDING, INTERPOLATION = 1e-3, 0.015  # the errors allowed to single precision and to a NUFFT
TIMED_S = 0.5

Computation = Callable[..., Tensor]


class Trial(NamedTuple):
    """run: gives the largest relative error, of a result or a gradient, in 2D and 3D."""

    name: str
    limit: float
    run: Callable[[], float]


def trials(device: torch.device) -> Iterator[Trial]:
    """The plain version is the exact sum for SENSE, and else torch on the CPU in double."""
    backends = ["one_fft", "per_coil"] * (device.type == "cpu")
    backends += ["torch_one_fft", "torch_per_coil"]
    backends += ["sigpy"] * (device.type == "cuda" and cupy_works(device))
    cases: dict[str, tuple[float, Callable[..., _Case]]]
    cases = {f"SENSE, {name}": (INTERPOLATION, partial(_sense, name)) for name in backends}
    cases["SENSE, normal operator"] = INTERPOLATION, _normal
    for name, make in {
        "linear warp": partial(_warp, 1),
        "cubic warp": partial(_warp, 3),
        "spline sharpening": lambda m: _alike(lambda x: sharpen(x.detach(), len(m)), _noise(*m)),
        "shading and dimming": _gains,
        "Jacobian determinant": _jacobian,
        "blocks": _blocks,
        "block updates": _block_updates,
        "wavelets": lambda matrix: _alike(WaveletOp(matrix), _noise(*matrix)),
        "differences": lambda matrix: _alike(DifferenceOp(matrix), _noise(*matrix)),
        "total variation": _variation,
    }.items():
        cases[name] = ROUNDING, make  # type: ignore[assignment]
    for name, (limit, make_case) in cases.items():
        yield Trial(name, limit, partial(_largest_error, make_case, device))


def speeds(device: torch.device, side: int) -> dict[str, float]:
    """Seconds for each operator and its adjoint on a cube; SENSE has 8 coils and 50 spokes."""
    matrix = (side,) * 3
    operators = {
        "SENSE": SenseOp(_maps(matrix, 8), _trajectory(matrix, 50 * side)),
        "linear warp": WarpOp(_noise(3, 8, 8, 8).real, matrix),
        "cubic warp": WarpOp(_noise(3, 8, 8, 8).real, matrix, order=3),
        "wavelets": WaveletOp(matrix),
    }
    image, seconds = _noise(*matrix).to(device), {}
    for name, operator in operators.items():
        operator.to(device)
        laps: list[float] = []
        while len(laps) < 2 or sum(laps[1:]) < TIMED_S:
            start = time.perf_counter()
            operator.H(operator(image)).flatten()[0].item()  # a GPU must finish to give a value
            laps.append(time.perf_counter() - start)
        seconds[name] = min(laps)
    return seconds


class _Case(NamedTuple):
    tried: Computation
    plain: Computation
    inputs: Sequence[Tensor]


def _largest_error(make: Callable[[tuple[int, ...]], _Case], device: torch.device) -> float:
    errors = []
    for tried, plain, inputs in map(make, MATRICES):
        doubles = [x.to(torch.complex128 if x.is_complex() else torch.float64) for x in inputs]
        found = _with_gradients(tried, [x.to(device) for x in inputs])
        for one, other in zip(found, _with_gradients(plain, doubles), strict=True):
            errors.append((one.cpu() - other).norm() / other.norm())
    return float(torch.stack(errors).max())


def _with_gradients(compute: Computation, inputs: Sequence[Tensor]) -> list[Tensor]:
    """The gradient of a linear operator is its adjoint, which is so tried too."""
    inputs = [x.clone().requires_grad_() for x in inputs]
    result = compute(*inputs)
    if not result.requires_grad:
        return [result]
    weights = _noise(*result.shape) if result.is_complex() else torch.ones(result.shape)
    return [result.detach(), *torch.autograd.grad(result, inputs, weights.to(result))]


def _alike(compute: Computation, *inputs: Tensor) -> _Case:
    return _Case(compute, compute, inputs)


def _sense(backend: str, matrix: tuple[int, ...], n_samples: int = 200) -> _Case:
    maps, trajectory = _maps(matrix, 3), _trajectory(matrix, n_samples)
    waves = torch.exp(-2j * math.pi * (trajectory @ positions(matrix).flatten(1)).double())
    return _Case(
        lambda x: SenseOp(maps.to(x.device), trajectory.to(x.device), backend)(x),
        lambda x: (maps * x).flatten(1) @ waves.T / math.sqrt(x.numel()),
        [_noise(*matrix)],
    )


def _normal(matrix: tuple[int, ...]) -> _Case:
    """With so many samples that the CPU takes Toeplitz embedding."""
    maps, trajectory = _maps(matrix, 3), _trajectory(matrix, 4 * math.prod(matrix))
    plain = SenseOp(maps, trajectory, "torch_per_coil")
    return _Case(
        lambda x: SenseOp(maps, trajectory).to(x.device).normal()(x),
        lambda x: plain.H(plain(x.to(torch.complex64))).to(x.dtype),
        [_noise(*matrix)],
    )


def _warp(order: int, matrix: tuple[int, ...]) -> _Case:
    def there_and_back(image: Tensor, fields: Tensor) -> Tensor:
        return WarpOp(fields, matrix, order).normal()(image)

    return _alike(there_and_back, _noise(*matrix), _noise(2, len(matrix), *[4] * len(matrix)).real)


def _gains(matrix: tuple[int, ...]) -> _Case:
    def dimmed(images: Tensor, shading: Tensor, change: Tensor) -> Tensor:
        return apply_gains(images, shading, (change, change.new_ones(())))

    grid = [4] * len(matrix)
    return _alike(dimmed, _noise(2, *matrix), _noise(1, *grid), _noise(2, *grid).real)


def _jacobian(matrix: tuple[int, ...]) -> _Case:
    return _alike(jacobian_determinant, _noise(2, len(matrix), *matrix).real / 20)


def _blocks(matrix: tuple[int, ...]) -> _Case:
    layout = BlockLayout(matrix, 8)
    factors = _noise(2, *layout.count, *layout.block), _noise(3, 2, *layout.count)
    return _alike(partial(synthesise, layout=layout), *factors)


def _block_updates(matrix: tuple[int, ...]) -> _Case:
    layout = BlockLayout(matrix, 8)

    @torch.no_grad()
    def update(image: Tensor, spatial: Tensor, push: Tensor) -> Tensor:
        overlaps = sweep_blocks(image, spatial, layout, push.abs(), push)
        add_blocks(image, spatial, overlaps, layout)
        return image.detach()

    inputs = _noise(*matrix), _noise(*layout.count, *layout.block), _noise(*layout.count)
    return _alike(update, *inputs)


def _variation(matrix: tuple[int, ...]) -> _Case:
    return _alike(lambda x: total_variation(x, len(matrix), 0.01, 0.5), _noise(1, *matrix))


def _noise(*shape: int) -> Tensor:
    generator = torch.Generator().manual_seed(sum(shape))
    return torch.randn(shape, dtype=torch.complex64, generator=generator)


def _maps(matrix: Sequence[int], n_coils: int) -> Tensor:
    """Smooth enough for one FFT to serve all coils."""
    slopes = _noise(n_coils, len(matrix))
    return torch.exp(torch.tensordot(slopes, positions(matrix).to(slopes.dtype), 1))


def _trajectory(matrix: Sequence[int], n_samples: int) -> Tensor:
    return (_noise(n_samples, len(matrix)).real / 4).clamp(-0.5, 0.5) * torch.tensor(matrix)
