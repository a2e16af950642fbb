import math

import pytest
import torch

from mocoexp.models.mslr import MslrImages
from mocoexp.stages.common.block_descent import BlockDescent

N_FRAMES = 5


def started(matrix, widths, iterations=3, **options):
    generator = torch.Generator().manual_seed(0)
    frames = torch.randn(N_FRAMES, *matrix, dtype=torch.complex64, generator=generator)
    images = MslrImages(matrix, N_FRAMES, widths)
    descent = BlockDescent(images, **options)
    descent.start(lambda: enumerate(frames), range(len(widths)), iterations, generator)
    return images, descent, frames


def test_the_start_is_the_leading_singular_pair_shared_evenly():
    images, _, frames = started((6, 4), [8], iterations=200)
    left, values, right = torch.linalg.svd(frames.flatten(1), full_matrices=False)
    best = values[0] * left[:, :1] @ right[:1]
    found = torch.stack([images.image(frame) for frame in range(N_FRAMES)])
    torch.testing.assert_close(found.flatten(1), best, atol=1e-3, rtol=0)
    for factor in images.parameters():
        assert float(factor.detach().square().sum()) == pytest.approx(float(values[0]), rel=1e-4)


@pytest.mark.parametrize("matrix", [(12, 8), (8, 4, 12)])
def test_a_step_is_the_preconditioned_gradient_of_the_objective(matrix):
    images, descent, frames = started(matrix, [4, 8], step=0.3, phases=3)
    descent.calibrate(0.01, 1.0)
    error = images(torch.tensor([2.5]))[0] - frames[0]
    loss, expected = error.abs().square().sum() / 2, []
    for layout, spatial, temporal in images.scales():
        blocks = math.sqrt(2 * math.log(math.prod(layout.count)))
        penalty = 0.01 * (math.sqrt(math.prod(layout.block)) + math.sqrt(N_FRAMES) + blocks)
        size = spatial.abs().square().sum() / N_FRAMES + temporal[2].abs().square().sum()
        gradients = torch.autograd.grad(loss, list(images.parameters()), retain_graph=True)
        own = torch.autograd.grad(penalty * size / 2, list(images.parameters()), allow_unused=True)
        rate = 0.3 / (2 * temporal.detach().abs().square().sum(0) + penalty)
        to_spatial, to_temporal = (
            torch.view_as_complex(data + extra)
            for data, extra in zip(gradients, own, strict=True)
            if extra is not None
        )
        # In the last of three phases, the spatial step has halved twice.
        spatial_rate = rate[(..., *[None] * len(matrix))] * N_FRAMES / 4
        expected += [spatial - spatial_rate * to_spatial, temporal - rate * to_temporal]
    descent.descend(2, error.detach(), progress=40 / 60)
    found = [factor for scale in images.scales() for factor in scale[1:]]
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


def test_a_restart_recovers_the_start_from_ruined_factors():
    images, descent, frames = started((9, 7), [4, 6])
    first = [factor.detach().clone() for factor in images.parameters()]
    descent.descend(1, frames[0] * torch.nan, 0)
    descent.restart(lambda: enumerate(frames), [0, 1])
    torch.testing.assert_close(list(images.parameters()), first, rtol=0, atol=0)
