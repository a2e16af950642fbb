"""CPU kernels of windowed blocks. Each thread owns whole planes of the image, so none race.

Everything is 3D float32: a 2D problem has a middle axis of one voxel, and a complex row is twice
as long, with its window and stride doubled to match.

images: (B, C, X, Y, Z). spatial: (C, rank, *count, *block).
weights: (B, C, rank, *count, 2), real and imaginary parts; the second is zero for real data.
windows: for each axis, (count, block); the last has LANES zeros after each row.
strides: from one block to the next along each axis.
"""

from typing import Any

from numba import njit, prange

from mocoexp.operators.kernels.compiling import bare
from mocoexp.operators.kernels.lanewise import LANES, at, load_up_to, store_up_to
from mocoexp.operators.kernels.simd import broadcast, fma, join, load, pack, swap_pairs, total


@bare
def _alternating(value: float) -> Any:
    """(-value, value, ...): times swapped pairs, it multiplies complex numbers by i * value."""
    four = pack((-value, value, -value, value))
    return join(join(four, four), join(four, four))


@bare
def _patch(images: Any, spatial: Any, strides: Any, image: int, x: int, block: Any) -> Any:
    """Where a block meets plane x: its offsets in `images` and `spatial`, its rows and length."""
    number, a, b, c = block
    _, _, n_x, n_y, n_z = images.shape
    depth, height, width = spatial.shape[5:]
    in_image = ((image * n_x + x) * n_y + b * strides[1]) * n_z + c * strides[2]
    in_spatial = (number * depth + x - a * strides[0]) * height * width
    return in_image, in_spatial, min(height, n_y - b * strides[1]), min(width, n_z - c * strides[2])


@bare
def _covering(x: int, spatial: Any, strides: Any) -> Any:
    """The blocks along the first axis that cover plane x, as a start and a stop."""
    first = max(0, (x - spatial.shape[5]) // strides[0] + 1)
    return first, min(x // strides[0] + 1, spatial.shape[2])


@bare
def _add_patch(
    images: Any, spatial: Any, windows: Any, patch: Any, block: Any, real: float, imaginary: float
) -> None:
    in_image, in_spatial, n_rows, length = patch
    _, _, b, c = block
    cross_term = _alternating(imaginary)
    for y in range(n_rows):
        across = at(windows[1], b * windows[1].shape[1] + y)
        source, target = in_spatial + y * spatial.shape[7], in_image + y * images.shape[4]
        for z in range(0, length, LANES):
            window = load(windows[2], c * windows[2].shape[1] + z, LANES) * across
            values = load_up_to(spatial, source + z, length - z)
            values = fma(swap_pairs(values), cross_term, values * real)
            values = fma(values, window, load_up_to(images, target + z, length - z))
            store_up_to(images, target + z, length - z, values)


@njit
def _add_plane(
    images: Any, spatial: Any, weights: Any, windows: Any, strides: Any, channel: int, x: int
) -> None:
    n_channels, rank, n_a, n_b, n_c = spatial.shape[:5]
    first, stop = _covering(x, spatial, strides)
    for mode in range(channel * rank, (channel + 1) * rank):
        for a in range(first, stop):
            along = windows[0][a, x - a * strides[0]]
            for b in range(n_b):
                for c in range(n_c):
                    block = (((mode * n_a + a) * n_b + b) * n_c + c, a, b, c)
                    for item in range(len(images)):
                        entry = 2 * (item * n_channels * rank * n_a * n_b * n_c + block[0])
                        real, imaginary = at(weights, entry) * along, at(weights, entry + 1) * along
                        patch = _patch(
                            images, spatial, strides, item * n_channels + channel, x, block
                        )
                        _add_patch(images, spatial, windows, patch, block, real, imaginary)


@njit(cache=True, parallel=True)
def add(images: Any, spatial: Any, weights: Any, windows: Any, strides: Any) -> None:
    """images += the overlap-added window * spatial * weights."""
    n_channels, n_x = images.shape[1:3]
    for plane in prange(n_channels * n_x):
        _add_plane(images, spatial, weights, windows, strides, int(plane // n_x), int(plane % n_x))


@bare
def _sweep_patch(
    images: Any, spatial: Any, updated: Any, windows: Any, patch: Any, block: Any, step: Any
) -> Any:
    in_image, in_spatial, n_rows, length = patch
    _, _, b, c = block
    keep, real, imaginary = step
    cross_term = _alternating(imaginary)
    straight, crossed = broadcast(0, LANES), broadcast(0, LANES)
    for y in range(n_rows):
        across = at(windows[1], b * windows[1].shape[1] + y)
        row, source = in_spatial + y * spatial.shape[7], in_image + y * images.shape[4]
        for z in range(0, length, LANES):
            window = load(windows[2], c * windows[2].shape[1] + z, LANES) * across
            values = load_up_to(images, source + z, length - z) * window
            factor = load_up_to(spatial, row + z, length - z)
            straight = fma(values, factor, straight)
            crossed = fma(swap_pairs(values), factor, crossed)
            if len(updated):
                kept = load_up_to(updated, row + z, length - z) * keep
                moved = fma(swap_pairs(values), cross_term, fma(values, real, kept))
                store_up_to(updated, row + z, length - z, moved)
    return total(straight), total(crossed * _alternating(-1.0))


@njit
def _sweep_plane(
    images: Any, factors: Any, steps: Any, windows: Any, strides: Any, sums: Any, where: Any
) -> None:
    (spatial, updated), (keep, push), (channel, x) = factors, steps, where
    n_channels, rank, n_a, n_b, n_c = spatial.shape[:5]
    first, stop = _covering(x, spatial, strides)
    for mode in range(channel * rank, (channel + 1) * rank):
        for a in range(first, stop):
            along = windows[0][a, x - a * strides[0]]
            for b in range(n_b):
                for c in range(n_c):
                    block = (((mode * n_a + a) * n_b + b) * n_c + c, a, b, c)
                    for item in range(len(images)):
                        entry = item * n_channels * rank * n_a * n_b * n_c + block[0]
                        real, imaginary = at(push, 2 * entry), at(push, 2 * entry + 1)
                        step = (at(keep, entry), real * along, imaginary * along)
                        patch = _patch(
                            images, spatial, strides, item * n_channels + channel, x, block
                        )
                        overlap = _sweep_patch(
                            images, spatial, updated, windows, patch, block, step
                        )
                        sums[x - a * strides[0], entry, 0] = overlap[0] * along
                        sums[x - a * strides[0], entry, 1] = overlap[1] * along


@njit(cache=True, parallel=True)
def sweep(
    images: Any,
    spatial: Any,
    updated: Any,
    keep: Any,
    push: Any,
    windows: Any,
    strides: Any,
    sums: Any,
) -> None:
    """With e an item's windowed blocks: updated = keep * updated + push * e, inside the image.

    updated: shaped as `spatial`, perhaps `spatial` itself, or empty to leave it out.
    keep, push: as `weights`, the first without the last axis.
    sums: (block depth, all blocks of all items, 2), gets each plane's sum of e * conj(spatial).
    """
    n_channels, n_x = images.shape[1:3]
    for plane in prange(n_channels * n_x):
        where = int(plane // n_x), int(plane % n_x)
        _sweep_plane(images, (spatial, updated), (keep, push), windows, strides, sums, where)
