import pytest
import torch

from mocoexp.operators.differences import forward_differences, forward_differences_adjoint, smooth
from mocoexp.operators.variation import total_variation, total_variation_torch

SHAPES = [(7,), (5, 6), (4, 5, 3), (1, 4, 1)]


def random(*shape, dtype=torch.complex128, seed=0):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("shape", SHAPES)
def test_differences_adjoint(shape):
    x, y = random(2, *shape), random(len(shape), 2, *shape, seed=1)
    left = torch.vdot(forward_differences(x, len(shape)).flatten(), y.flatten())
    right = torch.vdot(x.flatten(), forward_differences_adjoint(y).flatten())
    torch.testing.assert_close(left, right)


def test_differences_of_a_ramp():
    ramp = 2 * torch.arange(3.0)[:, None] - torch.arange(2.0)
    down, across = forward_differences(ramp, 2)
    assert down.tolist() == [[2, 2], [2, 2], [0, 0]]
    assert across.tolist() == [[-1, 0]] * 3


@pytest.mark.parametrize("shape", SHAPES)
def test_smoothing_is_self_adjoint(shape):
    x, y = random(*shape, dtype=torch.float64), random(*shape, dtype=torch.float64, seed=1)
    n_axes = len(shape)
    torch.testing.assert_close(
        (smooth(x, n_axes, 1.5) * y).sum(), (x * smooth(y, n_axes, 1.5)).sum()
    )


def test_smoothing_solves_its_equation():
    x = random(9, dtype=torch.float64)
    y = smooth(x, 1, 2.0)
    torch.testing.assert_close(y + 4 * forward_differences_adjoint(forward_differences(y, 1)), x)


@pytest.mark.parametrize("edge", [1e30, 0.3])
@pytest.mark.parametrize("shape", [*SHAPES, (3, 4, 37)])
def test_variation_kernel_matches_plain_torch(shape, edge):
    values = random(2, 3, *shape, dtype=torch.float32).requires_grad_()
    fast = total_variation(values, len(shape), 0.01, edge)
    plain = total_variation_torch(values, 0.01, edge)
    torch.testing.assert_close(fast, plain)
    torch.testing.assert_close(
        torch.autograd.grad(3 * fast, values)[0], torch.autograd.grad(3 * plain, values)[0]
    )


def test_variation_of_a_step_is_its_height_times_its_length():
    image = torch.zeros(1, 10, 8, dtype=torch.complex64)
    image[:, 5:] = 3 + 4j
    assert total_variation(image, 2, 1e-6).item() == pytest.approx(5 * 8 / 80, abs=1e-4)


def test_total_variation_is_the_same_in_slabs(monkeypatch):
    values = torch.randn(2, 2, 7, 5, dtype=torch.float64, requires_grad=True)
    results = []
    for at_once in (2**23, 45):
        monkeypatch.setattr("mocoexp.operators.variation.VALUES_AT_ONCE", at_once)
        cost = total_variation(values, 2, 0.1, 0.5)
        results.append((cost, *torch.autograd.grad(cost, values)))
    torch.testing.assert_close(*results)
