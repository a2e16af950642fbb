"""The warp with both gradients, beside torch's `grid_sample`.

    python benchmarks/warp.py [--size 256] [--repeats 3]

Both pull one complex image linearly through the same smooth field, of up to about 3% of the field
of view. `grid_sample` is handed its dense grid ready made, and stops at that grid's gradient; ours
also upsamples the field from control points 3 voxels apart, and returns their gradient.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import torch

from mocoexp.operators.grids import positions, resize_linear
from mocoexp.operators.warping.plain import voxel_indices
from mocoexp.operators.warping.warp import warp


def best_of(repeats: int, work: Callable[[], Any]) -> tuple[tuple[float, float], Any]:
    """The quickest run's wall and processor seconds, and the result."""
    seconds = []
    for _ in range(repeats):
        wall, processor = time.perf_counter(), time.process_time()
        result = work()
        seconds.append((time.perf_counter() - wall, time.process_time() - processor))
    return min(seconds), result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    matrix = (options.size,) * 3
    torch.manual_seed(0)
    image = torch.randn(1, *matrix, dtype=torch.complex64, requires_grad=True)
    weights = torch.randn(1, *matrix, dtype=torch.complex64)
    fields = resize_linear(0.01 * torch.randn(1, 3, 6, 6, 6), (options.size // 3,) * 3)
    fields.requires_grad_()

    def ours(order: int) -> tuple[torch.Tensor, ...]:
        warped = warp(image, fields, order=order)
        return warped.detach(), *torch.autograd.grad(warped, (image, fields), weights)

    def as_channels(values: torch.Tensor) -> torch.Tensor:
        return torch.view_as_real(values.detach()).movedim(-1, 1).contiguous()

    indices = voxel_indices(positions(matrix) + resize_linear(fields.detach(), matrix), matrix)
    grid = torch.stack([(2 * index + 1) / options.size - 1 for index in indices[::-1]], -1)
    inputs = as_channels(image).requires_grad_(), grid.requires_grad_()
    channel_weights = as_channels(weights)

    def theirs() -> tuple[torch.Tensor, ...]:
        warped = torch.nn.functional.grid_sample(*inputs, align_corners=False)
        return warped.detach(), *torch.autograd.grad(warped, inputs, channel_weights)

    # One more run of ours, since the first may compile.
    linear_s, found = best_of(options.repeats + 1, lambda: ours(1))
    cubic_s, _ = best_of(options.repeats + 1, lambda: ours(3))
    peer_s, expected = best_of(options.repeats, theirs)
    pairs = zip(found[:2], expected[:2], strict=True)
    difference = max(float((as_channels(a) - b).std() / b.std()) for a, b in pairs)
    print(f"The two linear warps differ by {difference:.1e}. grid_sample uses one thread an image.")
    for name, (wall, processor) in {"linear": linear_s, "cubic": cubic_s}.items():
        print(
            f"At {options.size}³ with {torch.get_num_threads()} thread(s), our {name} warp is "
            f"{peer_s[0] / wall:.1f} times as fast as linear grid_sample ({wall:.3f} against "
            f"{peer_s[0]:.3f} s), and {peer_s[1] / processor:.1f} times in CPU seconds."
        )


if __name__ == "__main__":
    main()
