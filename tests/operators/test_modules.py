"""The public operators, as a user meets them."""

import copy
import math
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage

from mocoexp import InputError, operators
from mocoexp.operators import (
    BlockOp,
    DiagonalOp,
    DifferenceOp,
    NufftOp,
    SenseOp,
    WarpOp,
    WaveletOp,
    conjugate_gradient,
)
from mocoexp.operators.grids import positions
from tests.mock_device import DEVICE, mock_device

PLANE, VOLUME = (12, 9), (6, 8, 7)


def noise(*shape, dtype=torch.complex64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


def real(*shape):
    return noise(*shape, dtype=torch.float32)


def points(*leading, matrix=PLANE):
    return real(*leading, len(matrix)).mul(0.2).clamp(-0.5, 0.5) * torch.tensor(matrix)


def error(found, expected):
    assert found.shape == expected.shape
    return float((found - expected).detach().norm() / expected.detach().norm())


def exact_sense(images, maps, trajectory):
    waves = torch.exp(-2j * math.pi * (trajectory @ positions(maps.shape[1:]).flatten(1)))
    seen = (images.unsqueeze(-maps.ndim) * maps).flatten(1 - maps.ndim)
    return seen @ waves.mT / math.sqrt(maps[0].numel())


OPERATORS = {
    "sense": lambda: SenseOp(noise(3, *PLANE), points(40)),
    "sense in frames": lambda: SenseOp(noise(2, *VOLUME), points(3, 40, matrix=VOLUME)),
    "nufft": lambda: NufftOp(points(40, matrix=VOLUME), VOLUME),
    "nufft in frames": lambda: NufftOp(points(3, 40), PLANE),
    "linear warp": lambda: WarpOp(real(2, *PLANE)),
    "cubic warp in frames": lambda: WarpOp(real(2, 3, 3, 4, 3), VOLUME, order=3),
    "warp of each frame": lambda: WarpOp(real(3, 2, *PLANE), order=3, image_per_frame=True),
    "blocks": lambda: BlockOp(VOLUME, 4),
    "wavelets": lambda: WaveletOp(PLANE, "db2"),
    "differences": lambda: DifferenceOp(VOLUME),
    "diagonal": lambda: DiagonalOp(noise(9)) @ DifferenceOp(PLANE),
    "sum": lambda: 2j * WaveletOp(PLANE) - WarpOp(real(2, *PLANE)).H + DiagonalOp(0.5),
    "product": lambda: SenseOp(noise(3, *PLANE), points(4, 40)) @ WarpOp(real(4, 2, *PLANE)),
    "normal": lambda: SenseOp(noise(3, *PLANE), points(2, 2000)).normal(real(2, 1, 2000).abs()),
}
every_operator = pytest.mark.parametrize("name", OPERATORS)


def test_the_list_holds_every_public_operator():
    used = {type(part).__name__ for make in OPERATORS.values() for part in make().modules()}
    assert {name for name in operators.__all__ if name.endswith("Op")} <= used


@every_operator
@pytest.mark.parametrize("batch", [(), (2, 1)])
def test_adjoint_and_both_gradients(name, batch):
    operator = OPERATORS[name]()
    x = noise(*batch, *operator.input_shape).requires_grad_()
    y = noise(*batch, *operator.output_shape).flip(-1).requires_grad_()
    there, back = operator @ x, operator.H @ y
    assert (there.shape, back.shape) == (y.shape, x.shape)
    gap = torch.vdot(there.flatten(), y.flatten()) - torch.vdot(x.flatten(), back.flatten())
    assert gap.abs() < 1e-5 * there.norm() * y.norm()
    assert error(torch.autograd.grad(there, x, y)[0], back) < 1e-5
    assert error(torch.autograd.grad(back, y, x)[0], there) < 1e-5
    if batch:
        assert error(operator.H.H(x[1, 0]), there[1, 0]) < 1e-5


@every_operator
def test_a_copy_moves_to_another_device(name):
    operator = OPERATORS[name]()
    x = noise(*operator.input_shape)
    expected = operator.normal()(x)
    moved = copy.deepcopy(operator)
    with mock_device():
        found = moved.to(DEVICE).normal()(x.to(DEVICE))
        assert found.device == DEVICE
        assert error(found.cpu(), expected) < 0.02


@every_operator
def test_wrong_inputs_are_named(name):
    operator = OPERATORS[name]()
    with pytest.raises(InputError, match=r"takes the shape \(\.\.\., .*not \(5, 5\)"):
        operator.H(noise(5, 5))
    with pytest.raises(InputError, match=r"not torch\.int64\. Convert"):
        operator(torch.ones(operator.input_shape, dtype=torch.int64))
    with pytest.raises(InputError, match="not ndarray"):
        operator @ np.ones(operator.input_shape)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SenseOp(noise(*PLANE), points(9)), "coils, .matrix"),
        (lambda: SenseOp(noise(1, *PLANE) * math.nan, points(9)), "NaN"),
        (lambda: SenseOp(noise(1, *VOLUME), points(9)), r"\(samples, 3\)"),
        (lambda: NufftOp(points(9) * 1j, PLANE), "must be real"),
        (lambda: NufftOp(points(9) * math.inf, PLANE), "NaN or infinite"),
        (lambda: NufftOp(points(9).requires_grad_(), PLANE), "no gradient in the trajectory"),
        (lambda: NufftOp(points(9), 12), "2 or 3 sides"),
        (lambda: NufftOp(points(9), PLANE)(noise(*PLANE).cdouble()), "complex64"),
        (lambda: NufftOp(points(9), PLANE)(noise(*PLANE).to("meta")), "Move one"),
        (lambda: WarpOp(real(*PLANE, 2)), r"\(D, .grid\)"),
        (lambda: WarpOp(real(2, *PLANE), order=2), "order"),
        (lambda: WaveletOp(PLANE) @ WaveletOp(VOLUME), "In A @ B"),
        (lambda: WaveletOp(PLANE) + DifferenceOp(PLANE), r"In A \+ B"),
        (lambda: DiagonalOp(real(4, 9))(noise(4, 3, 9)), "do not broadcast"),
        (lambda: conjugate_gradient(DifferenceOp(PLANE), noise(*PLANE)), "not Hermitian"),
    ],
)
def test_wrong_arguments_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("backend", ["auto", "one_fft", "torch"])
@pytest.mark.parametrize("scale", [1e-3, 50])
def test_sense_is_the_exact_sum_with_the_maps_as_given(backend, scale):
    rows, columns = positions((30, 27))
    maps = scale * torch.stack([1.2 + rows + 0j, torch.exp(2j * columns) * (0.6 - rows)])
    images, trajectory = noise(2, 30, 27), points(2, 50, matrix=(30, 27))
    sense = SenseOp(maps.numpy().astype(complex), trajectory.numpy().astype(float), backend)
    assert error(sense(images), exact_sense(images, maps, trajectory)) < 0.01
    sense.maps *= 2
    assert error(sense(images), exact_sense(images, 2 * maps, trajectory)) < 0.01


def test_the_nufft_of_one_voxel_is_a_wave():
    image, trajectory = torch.zeros(PLANE), points(30)
    image[6 + 2, 4 - 1] = 1
    wave = torch.exp(-2j * math.pi * (trajectory @ torch.tensor([2 / 12, -1 / 9])))
    assert error(NufftOp(trajectory, PLANE)(image), wave / math.sqrt(12 * 9)) < 0.01


def test_the_gradient_in_the_maps_is_that_of_the_exact_sum():
    maps, images, trajectory = torch.nn.Parameter(noise(3, *PLANE)), noise(*PLANE), points(60)
    sense = SenseOp(maps, trajectory)
    assert list(sense.parameters()) == [maps]
    found = (images.conj() * sense.normal()(images)).real.sum()
    expected = exact_sense(images, maps, trajectory).abs().square().sum()
    assert error(*(torch.autograd.grad(energy, maps)[0] for energy in (found, expected))) < 0.02


@pytest.mark.parametrize("name", ["sense", "sense in frames", "nufft in frames", "product"])
def test_normal_is_the_adjoint_times_the_weights_times_the_operator(name):
    operator = OPERATORS[name]()
    x = noise(*operator.input_shape)
    for weights in (real(40).abs(), real(*operator.output_shape).abs()):
        assert error(operator.normal(weights)(x), operator.H(weights * operator(x))) < 0.01


@pytest.mark.parametrize("order", [1, 3])
def test_a_warp_pulls_in_voxels_and_interpolates_to_the_edge(order):
    image, fields = noise(*PLANE), torch.zeros(2, 2, 3, 3)
    fields[1, 0], fields[1, 1] = 2, -1
    still, moved = WarpOp(fields, PLANE, order)(image)
    assert error(still, image) < 1e-5
    assert error(moved[:-2, 1:], image[2:, :-1]) < 1e-5


def test_the_cubic_warp_is_scipys_spline_interpolation():
    image, fields = real(30, 28), real(2, 30, 28).clamp(-2, 2)
    expected = ndimage.map_coordinates(image, np.indices(image.shape) + fields.numpy())
    inner = (slice(9, -9),) * 2
    assert error(WarpOp(fields, order=3)(image)[inner], torch.tensor(expected)[inner]) < 1e-4


@pytest.mark.parametrize("order", [1, 3])
def test_the_warp_and_its_adjoint_have_gradients_in_the_fields(order):
    def twice(fields, image):
        warp = WarpOp(fields, (6, 5), order)
        return warp.H(warp(image) ** 2)

    single = real(2, 2, 3, 3).requires_grad_(), noise(6, 5).requires_grad_()
    double = single[0].double(), single[1].cdouble()
    assert torch.autograd.gradcheck(twice, double, fast_mode=True)
    by_kernels, by_torch = (
        torch.autograd.grad(twice(*inputs).imag.sum(), single[0])[0] for inputs in (single, double)
    )
    assert error(by_kernels, by_torch) < 1e-3


def test_blocks_wavelets_and_differences_of_known_images():
    image, blocks = noise(*PLANE), BlockOp(PLANE, 4)
    window = torch.hann_window(4).sqrt()
    assert error(blocks(image)[1, 2], image[2:6, 4:8] * window[:, None] * window) < 1e-6
    assert error(blocks.normal()(image), image) < 1e-6
    haar = WaveletOp((4,), "haar", levels=1)(torch.tensor([1.0, 3, 2, 2]))
    assert (haar * math.sqrt(2)).tolist() == pytest.approx([4, 4, -2, 0], abs=1e-6)
    ramps = DifferenceOp((2, 3))(torch.tensor([[0.0, 1, 3], [10, 11, 13]]))
    assert ramps.tolist() == [[[10, 10, 10], [0, 0, 0]], [[1, 2, 0], [1, 2, 0]]]


def test_conjugate_gradients_solve_one_problem_and_pass_gradients():
    weight = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    operator = weight * DifferenceOp((3, 4)).normal() + DiagonalOp(0.1)
    right_side = noise(3, 4, dtype=torch.float64)
    dense = operator(torch.eye(12, dtype=torch.float64).view(12, 3, 4)).view(12, 12)
    expected = torch.linalg.solve(dense, right_side.flatten()).view(3, 4)
    found = conjugate_gradient(operator, right_side, iterations=12)
    assert error(found, expected) < 1e-8
    slopes = [torch.autograd.grad(x[0, 0], weight)[0] for x in (found, expected)]
    assert error(*slopes) < 1e-5
    assert 1e-4 < error(conjugate_gradient(operator, right_side, tolerance=0.1), expected) < 0.2


def test_the_manuals_motion_compensated_sense_in_ten_lines():
    page = (Path(__file__).parents[2] / "docs" / "operators.md").read_text()
    reconstruction, simulation, fit = re.findall(r"```python\n(.*?)```", page, re.DOTALL)[:3]
    assert len([line for line in reconstruction.splitlines() if line]) <= 10
    names = {}
    for code in (reconstruction, simulation, fit):
        exec(code, names)
    maps, trajectory, fields, kspace = (
        names[x] for x in ("maps", "trajectory", "fields", "kspace")
    )
    assert error(names["image"], names["truth"] + 0j) < 0.05
    for wrong in (0 * fields, -fields):
        blurred = names["reconstruct"](kspace, trajectory, names["weights"], maps, wrong)
        assert error(blurred, names["truth"] + 0j) > 0.2
    assert float(names["shift"].detach()) == pytest.approx(4, abs=0.2)


def test_importing_them_imports_no_framework():
    script = """import sys, mocoexp.operators
assert "torch" not in sys.modules
from mocoexp.operators import *
assert not {"hydra", "omegaconf", "pytorch_lightning", "wandb"} & set(sys.modules)"""
    subprocess.run([sys.executable, "-c", script], check=True)
