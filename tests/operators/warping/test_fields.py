import pytest
import torch

from mocoexp.operators.grids import positions
from mocoexp.operators.warping.fields import (
    compose_fields,
    field_at,
    invert_fields,
    jacobian_determinant,
    jacobian_determinant_torch,
)
from mocoexp.operators.warping.warp import warp

grids = pytest.mark.parametrize("grid", [(21, 16), (9, 12, 7)])


def affine(grid, size):
    matrix = size * torch.randn(len(grid), len(grid), generator=torch.Generator().manual_seed(0))
    return matrix, torch.tensordot(matrix, positions(grid), 1)[None]


@grids
def test_determinant_of_an_affine_field(grid):
    matrix, fields = affine(grid, 0.2)
    expected = torch.linalg.det(torch.eye(len(grid)) + matrix).expand(1, *grid)
    torch.testing.assert_close(jacobian_determinant(fields), expected)


@pytest.mark.parametrize("grid", [(21, 16), (2, 3), (1, 5), (9, 12, 7), (2, 2, 2), (3, 2, 5)])
def test_the_determinants_kernel_and_its_gradient_are_those_of_plain_torch(grid):
    torch.manual_seed(0)
    fields = (0.05 * torch.randn(len(grid), 3, *grid)).transpose(0, 1).requires_grad_()
    found, expected = jacobian_determinant(fields), jacobian_determinant_torch(fields)
    torch.testing.assert_close(found, expected)
    weights = torch.randn(expected.shape)
    gradients = (torch.autograd.grad(x, fields, weights) for x in (found, expected))
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-4)


@grids
@pytest.mark.parametrize("stretch", [0.3, 1.5])
def test_inverse_of_a_stretch(grid, stretch):
    points = positions(grid)[None]
    torch.testing.assert_close(invert_fields(stretch * points), points / (1 + stretch) - points)


def test_composed_fields_warp_as_one_after_the_other():
    points = positions((64, 64))
    image = torch.exp(-60 * (points - 0.05).square().sum(0))[None]
    first, second = affine((64, 64), 0.1)[1], 0.05 * torch.cos(4 * points)[None]
    in_turn = warp(warp(image, first), second)
    assert (warp(image, compose_fields(first, second)) - in_turn).abs().max() < 0.015
    assert (warp(image, compose_fields(second, first)) - in_turn).abs().max() > 0.03


@grids
def test_composing_equals_plain_sampling_with_both_gradients_also_beyond_the_edge(grid):
    generator = torch.Generator().manual_seed(0)
    first = torch.randn(2, len(grid), *[n - 2 for n in grid], generator=generator)
    second = 0.2 * torch.randn(2, len(grid), *grid, generator=generator)
    fields = (first.requires_grad_(), second.requires_grad_())
    fast, plain = compose_fields(*fields), second + field_at(first, positions(grid) + second)
    weights = torch.randn(fast.shape, generator=generator)
    found, expected = ((x, *torch.autograd.grad(x, fields, weights)) for x in (fast, plain))
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-3)
