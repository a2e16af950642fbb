"""The memory that each kind of stage needs, estimated from sizes alone.

Factors and k-space are counted exactly. Working arrays are counted in images, by numbers that
benchmarks/paper_size.py checks on the CPU. A stage from outside the package may register its own
estimate with `@stage_bytes.register`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import singledispatch

from mocoexp.models.factors import block_widths
from mocoexp.models.template import MAX_MODE_VOXELS
from mocoexp.operators.blocks import BlockLayout
from mocoexp.operators.grids import scaled_matrix
from mocoexp.operators.sense.backend import DENSE_MAPS_BYTES
from mocoexp.prepare.acquisition import GRIDDING_BYTES
from mocoexp.stages.base import Stage
from mocoexp.stages.common.field_fit import FieldFit
from mocoexp.stages.common.proximal import ProximalStage
from mocoexp.stages.images import ImagesStage
from mocoexp.stages.learned.sorted_scan import patch_grid
from mocoexp.stages.learned.training import TrainingStage
from mocoexp.stages.motion import MAX_BATCH_VOXELS, MAX_FINE_VOXELS, MotionStage
from mocoexp.stages.navigator import NavigatorStage

COMPLEX_BYTES = 8
USUAL_MODES = 3
LOCATED_SAMPLE_BYTES = 100  # a sample's coordinates, weight, grid corner and taps


@dataclass(frozen=True)
class Sizes:
    """n_samples: in the whole scan, for one coil. resident_gb: as prepare.memory_gb."""

    matrix: tuple[int, ...]
    n_frames: int
    n_coils: int
    n_samples: int
    resident_gb: float
    n_states: int = 1

    def view(self, stage: Stage) -> tuple[int, ...]:
        """The matrix on which a stage meets the data."""
        largest = getattr(stage, "max_size", None) or math.inf
        fraction = min(getattr(stage, "resolution", 1.0), largest / max(self.matrix))
        return scaled_matrix(self.matrix, fraction)

    def samples_within(self, view: tuple[int, ...]) -> float:
        return self.n_samples * min(1, max(view) / max(self.matrix))

    def data_bytes(self, view: tuple[int, ...]) -> float:
        """K-space, kept or streamed, and the SENSE operator's maps and grid."""
        stored = self.samples_within(view) * (COMPLEX_BYTES * self.n_coils + 16)
        resident = stored if stored <= self.resident_gb * 2**30 else 0
        maps = self.n_coils * image_bytes(view)
        maps = maps if maps <= DENSE_MAPS_BYTES else 2 * image_bytes(view)
        return resident + 3 * min(stored, GRIDDING_BYTES) + maps + 4 * image_bytes(view)


def image_bytes(matrix: tuple[int, ...]) -> int:
    return COMPLEX_BYTES * math.prod(matrix)


def factor_bytes(matrix: tuple[int, ...], widths: tuple[int, ...], n_frames: int) -> int:
    """Spatial factors once; temporal ones thrice, for their start and its norm."""
    layouts = [BlockLayout(matrix, width) for width in widths]
    return sum(image_bytes(x.count) * (math.prod(x.block) + 3 * n_frames) for x in layouts)


@singledispatch
def stage_bytes(stage: Stage, sizes: Sizes) -> float:
    """The peak of a stage's fit. Of an unknown kind only the least is assumed."""
    view = sizes.view(stage)
    return sizes.data_bytes(view) + 3 * image_bytes(view)


@stage_bytes.register
def _(stage: ImagesStage, sizes: Sizes) -> float:
    view = sizes.view(stage)
    matrix = scaled_matrix(view, stage.image_resolution)
    widths = block_widths(stage.blocks, stage.block_shares, sizes.matrix, matrix)
    working = 3 * image_bytes(view) + 2 * image_bytes(matrix)
    if stage.one_frame:
        working += LOCATED_SAMPLE_BYTES * int(sizes.samples_within(view))
    if stage.start == "template":
        # It is kept for a restart, with the intensity modes that fit, and it comes with motion.
        n_modes = min(USUAL_MODES, max(1, MAX_MODE_VOXELS // math.prod(matrix)))
        working += (n_modes + 3) * image_bytes(matrix)
    factors = factor_bytes(matrix, widths, 1 if stage.one_frame else sizes.n_frames)
    return sizes.data_bytes(view) + factors + working


@stage_bytes.register
def _(stage: MotionStage, sizes: Sizes) -> float:
    view = sizes.view(stage)
    if math.prod(view) > max(MAX_FINE_VOXELS, math.prod(sizes.matrix)):
        spare = (MAX_FINE_VOXELS / math.prod(sizes.matrix)) ** (1 / len(view))
        view = scaled_matrix(sizes.matrix, max(spare, 1))
    template = scaled_matrix(view, stage.template_resolution)
    options = stage.intensity
    room = max(MAX_MODE_VOXELS, options.get("trial_voxels", 0)) // math.prod(template)
    intensity = min(options.get("rank", 0), max(room, 1)) * image_bytes(template)
    blocks, shares = options.get("blocks", ()), options.get("block_shares", ())
    widths = block_widths(blocks, shares, sizes.matrix, template)
    intensity += factor_bytes(template, widths, sizes.n_frames)
    n_batched = max(1, min(sizes.n_frames / stage.batches, MAX_BATCH_VOXELS / math.prod(view)))
    # Each fitted value has a gradient, a second one while that is summed, and Adam's two averages.
    fitted = 5 * (image_bytes(template) + intensity)
    return sizes.data_bytes(view) + fitted + (4 + 4 * n_batched) * image_bytes(template)


@stage_bytes.register
def _(stage: ProximalStage, sizes: Sizes) -> float:
    view = sizes.view(stage)
    n_images = sizes.n_states if getattr(stage, "gating", None) == "bins" else 1
    located = LOCATED_SAMPLE_BYTES * sizes.samples_within(view)
    return sizes.data_bytes(view) + located + (10 * n_images + sizes.n_states) * image_bytes(view)


@stage_bytes.register
def _(stage: TrainingStage, sizes: Sizes) -> float:
    view = sizes.matrix
    network, grid = stage.make_network(n_axes=len(view)), patch_grid(stage.patches, view)
    n_hidden, n_voxels = network.layers - 1, math.prod(view)
    n_images = 15 + 3 * network.unrolls + 3 * sizes.n_states * (stage.phases != 1)
    if grid is None:
        n_hidden *= max(1, network.unrolls)
        n_images += 4 * network.unrolls * network.iterations * (network.consistency == "cg")
    else:
        sides = zip(view, grid, strict=True)
        n_voxels = math.prod(min(n, n // count + 2 * network.layers) for n, count in sides)
    # The backward pass holds three more layers of features at a time.
    features = 4 * (n_hidden + 3) * network.width * n_voxels
    located = LOCATED_SAMPLE_BYTES * sizes.n_samples / sizes.n_states
    return sizes.data_bytes(view) + located + n_images * image_bytes(view) + features


@stage_bytes.register(FieldFit)
@stage_bytes.register(NavigatorStage)
def _(stage: Stage, sizes: Sizes) -> float:
    """These work on coarse grids or on the centre of k-space."""
    return 4 * image_bytes(sizes.matrix)
