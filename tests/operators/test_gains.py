import pytest
import torch

from mocoexp.operators.gains import apply_gains, apply_gains_torch


def random_inputs(matrix, n_images, seed=0):
    generator = torch.Generator().manual_seed(seed)
    n_axes = len(matrix)
    images = 0.3 * torch.randn(n_images, *matrix, dtype=torch.complex64, generator=generator)
    shading = torch.randn(1, *[3] * n_axes, dtype=torch.complex64, generator=generator)
    change = torch.randn(2, *(4, 5, 2)[:n_axes], generator=generator)
    return [part.requires_grad_() for part in (images, shading, change, torch.tensor(0.2))]


@pytest.mark.parametrize("matrix", [(7, 19), (6, 5, 33), (1, 4, 3)])
@pytest.mark.parametrize("n_images", [1, 2])
@pytest.mark.parametrize(("shaded", "dims"), [(True, True), (True, False), (False, True)])
@pytest.mark.parametrize("n_threads", [1, 2])
def test_the_kernel_gives_the_plain_values_and_gradients(matrix, n_images, shaded, dims, n_threads):
    inputs = images, shading, *dimming = random_inputs(matrix, n_images)
    answers, before = [], torch.get_num_threads()
    torch.set_num_threads(n_threads)
    try:
        for function in (apply_gains, apply_gains_torch):
            seen = function(images, shading if shaded else None, tuple(dimming) if dims else None)
            probe = torch.randn(seen.shape, dtype=seen.dtype, generator=torch.manual_seed(1))
            answers.append(
                [seen, *torch.autograd.grad(seen, inputs, probe, materialize_grads=True)]
            )
    finally:
        torch.set_num_threads(before)
    for fast, plain in zip(*answers, strict=True):
        torch.testing.assert_close(fast, plain, rtol=1e-4, atol=1e-4)


def test_airy_tissue_takes_the_whole_change_and_solid_tissue_none():
    images = torch.tensor([[[1e-3, 0.1, 10.0]]], dtype=torch.complex64)
    shading = torch.full((1, 2, 2), 2j)
    seen = apply_gains(images, shading, (torch.full((1, 2, 2), -0.4), torch.tensor(0.2)))
    torch.testing.assert_close(seen / images, torch.tensor([[[1.2j, 1.6j, 2j]]]))
