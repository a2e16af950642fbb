import numpy as np
import pytest
import torch
from scipy import ndimage

from mocoexp.errors import InputError
from mocoexp.operators.grids import positions, resize_linear
from mocoexp.operators.warping import compiled as warp_cpu
from mocoexp.operators.warping.plain import warp_torch
from mocoexp.operators.warping.splines import sharpen
from mocoexp.operators.warping.warp import warp, warp_adjoint

# The matrix of the images, the grid of the fields and the matrix of the output.
GRIDS = [
    ((18, 9), (5, 4), (21, 33)),
    ((12, 16), (12, 16), (12, 16)),
    ((8, 9, 10), (3, 4, 5), (7, 11, 19)),
    ((6, 5, 4), (1, 9, 1), (5, 4, 3)),
]
orders = pytest.mark.parametrize("order", [1, 3])
grids = pytest.mark.parametrize(("source", "grid", "matrix"), GRIDS)


def random(*shape, dtype=torch.complex64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


def random_fields(n_items, grid, size=0.2):
    return size * random(n_items, len(grid), *grid, dtype=torch.float32)


def with_gradients(function, images, fields, matrix, order):
    images, fields = images.clone().requires_grad_(), fields.clone().requires_grad_()
    warped = function(images, fields, matrix, order)
    weights = random(*warped.shape, dtype=warped.dtype)
    return warped.detach(), *torch.autograd.grad(warped, (images, fields), weights)


def assert_all_near(actual, expected):
    for one, other in zip(actual, expected, strict=True):
        assert (one - other).norm() <= 1e-4 * other.norm()


def test_a_positive_field_pulls_from_higher_indices():
    image = torch.zeros(1, 8, 10, 12)
    image[0, 4, 5, 6] = 1
    shift = torch.tensor([1 / 8, -2 / 10, 3 / 12]).reshape(1, 3, 1, 1, 1)
    assert warp(image, shift)[0, 3, 7, 3] == pytest.approx(1, abs=1e-5)


@orders
@grids
def test_matches_scipy(source, grid, matrix, order):
    image, field = random(1, *source, dtype=torch.float32), random_fields(1, grid)
    points = (positions(matrix) + resize_linear(field[0], matrix)).numpy()
    indices = [along * n + n // 2 for along, n in zip(points, source, strict=True)]
    expected = ndimage.map_coordinates(
        np.pad(image[0].numpy(), 40), np.add(indices, 40), order=order, prefilter=False
    )
    np.testing.assert_allclose(warp(image, field, matrix, order)[0], expected, atol=2e-5)


@orders
@grids
@pytest.mark.parametrize(("n_images", "n_fields"), [(1, 3), (3, 3), (3, 1)])
def test_kernels_match_torch_with_both_gradients(source, grid, matrix, order, n_images, n_fields):
    arguments = random(n_images, *source), random_fields(n_fields, grid), matrix, order
    assert_all_near(with_gradients(warp, *arguments), with_gradients(warp_torch, *arguments))


@orders
@grids
def test_slabs_change_nothing_but_the_memory(source, grid, matrix, order, monkeypatch):
    arguments = random(1, *source), random_fields(2, grid), matrix, order

    def counted():
        kept = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: kept.append(x) or x, lambda x: x):
            results = with_gradients(warp_torch, *arguments)
        return results, sum({x.data_ptr(): x.numel() for x in kept}.values())

    whole, n_whole = counted()
    monkeypatch.setattr("mocoexp.operators.warping.plain.LOOKUPS_AT_ONCE", 100)
    in_slabs, n_in_slabs = counted()
    assert_all_near(in_slabs, whole)
    assert n_in_slabs <= n_whole / order


@orders
def test_zero_fields_have_a_gradient(order):
    arguments = random(1, 8, 16), torch.zeros(1, 2, 3, 3), (8, 16), order
    assert_all_near(with_gradients(warp, *arguments), with_gradients(warp_torch, *arguments))


@orders
def test_torch_gradients_match_finite_differences(order):
    images = random(1, 5, 4, dtype=torch.complex128).requires_grad_()
    fields = random_fields(2, (2, 3)).double().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda *inputs: warp_torch(*inputs, (4, 5), order), (images, fields), fast_mode=True
    )


@orders
@grids
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128, torch.float32])
def test_adjoint(source, grid, matrix, order, dtype):
    images, fields = random(2, *source, dtype=dtype), random_fields(2, grid)
    values = random(2, *matrix, dtype=dtype).requires_grad_()
    warped, pushed = (
        warp(images, fields, matrix, order),
        warp_adjoint(values, fields, source, order),
    )
    left, right = (warped.conj() * values).sum(), (images.conj() * pushed).sum()
    torch.testing.assert_close(left, right, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(torch.autograd.grad(pushed, values, images)[0], warped)


@orders
@pytest.mark.parametrize("shift", [0.0, 0.4, -2.0])
def test_slabs_that_run_together_write_to_different_planes(monkeypatch, order, shift):
    images, fields = random(1, 90, 8), random_fields(2, (7, 3), 0.01) + shift
    alone = with_gradients(warp, images, fields, (80, 8), order)
    chosen, choose = [], warp_cpu._disjoint_bounds
    monkeypatch.setattr(warp_cpu, "follow_torch_threads", lambda: 4)
    monkeypatch.setattr(
        warp_cpu, "_disjoint_bounds", lambda *given: chosen.append(choose(*given)) or chosen[-1]
    )
    assert_all_near(with_gradients(warp, images, fields, (80, 8), order), alone)
    (bounds,) = chosen
    assert shift or len(bounds) > 5
    index = (positions((80, 8))[0] + resize_linear(fields, (80, 8))[:, 0]) * 90 + 45
    first = (index.floor() - order // 2).clamp(0, 90 - order - 1)
    for slab in range(len(bounds) - 3):
        reached = first[:, bounds[slab] : bounds[slab + 1]].max() + order
        assert reached < first[:, bounds[slab + 2] :].min()


@orders
@pytest.mark.parametrize("value", [float("nan"), float("inf"), -1e30])
def test_wild_fields_stay_inside_memory(order, value):
    fields = torch.full((1, 2, 2, 2), value)
    warped, to_images, _ = with_gradients(warp, random(1, 8, 8), fields, (8, 8), order)
    assert not (warped.abs() > 0).any() and not (to_images.abs() > 0).any()


def test_images_thinner_than_the_stencil_and_other_devices():
    assert warp(torch.ones(1, 2, 9), torch.zeros(1, 2, 2, 2), order=3)[0, 0, 4] == pytest.approx(
        5 / 6
    )
    images, fields = random(1, 6, 6, 6).to("meta"), torch.zeros(2, 3, 2, 2, 2, device="meta")
    assert warp(images, fields, order=3).is_meta and warp_adjoint(images, fields, (5, 5, 5)).is_meta


def test_bad_arguments_are_refused():
    with pytest.raises(InputError, match="order"):
        warp(torch.ones(1, 4, 4), torch.zeros(1, 2, 2, 2), order=2)
    with pytest.raises(ValueError, match="need fields"):
        warp(torch.ones(2, 4, 4), torch.zeros(3, 2, 2, 2))


def test_sharpening_is_self_adjoint_and_undoes_most_of_the_cubic_blur():
    first, second = random(2, 5, 6, 7)
    left, right = sharpen(first, 3).conj() * second, first.conj() * sharpen(second, 3)
    torch.testing.assert_close(left.sum(), right.sum(), rtol=1e-4, atol=1e-4)
    wave = torch.cos(torch.pi / 2 * torch.arange(16.0)).expand(1, 16, 16)
    returned = warp(sharpen(wave, 2), torch.zeros(1, 2, 2, 2), order=3)
    torch.testing.assert_close(returned[:, 2:-2, 2:-2], wave[:, 2:-2, 2:-2])
