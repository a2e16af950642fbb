"""The memory of the stages that do not yet state their own `footprint`."""

from __future__ import annotations

import math
from functools import singledispatch

from mocoexp.models.factors import block_widths
from mocoexp.models.template import MAX_MODE_VOXELS
from mocoexp.operators.grids import scaled_matrix
from mocoexp.prepare.sizes import Sizes, factor_bytes, image_bytes
from mocoexp.stages.base import Stage
from mocoexp.stages.common.field_fit import FieldFit
from mocoexp.stages.images import ImagesStage
from mocoexp.stages.motion import MAX_BATCH_VOXELS, MAX_FINE_VOXELS, MotionStage
from mocoexp.stages.navigator import NavigatorStage

USUAL_MODES = 3


@singledispatch
def stage_bytes(stage: Stage, sizes: Sizes) -> float:
    return stage.footprint(sizes)


@stage_bytes.register
def _(stage: ImagesStage, sizes: Sizes) -> float:
    view = sizes.view(stage.resolution, stage.max_size)
    matrix = scaled_matrix(view, stage.image_resolution)
    widths = block_widths(stage.blocks, stage.block_shares, sizes.matrix, matrix)
    working = 3 * image_bytes(view) + 2 * image_bytes(matrix)
    if stage.one_frame:
        working += int(sizes.located_bytes(view))
    if stage.start == "template":
        # It is kept for a restart, with the intensity modes that fit, and it comes with motion.
        n_modes = min(USUAL_MODES, max(1, MAX_MODE_VOXELS // math.prod(matrix)))
        working += (n_modes + 3) * image_bytes(matrix)
    factors = factor_bytes(matrix, widths, 1 if stage.one_frame else sizes.n_frames)
    return sizes.data_bytes(view) + factors + working


@stage_bytes.register
def _(stage: MotionStage, sizes: Sizes) -> float:
    view = sizes.view(stage.resolution, stage.max_size)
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


@stage_bytes.register(FieldFit)
@stage_bytes.register(NavigatorStage)
def _(stage: Stage, sizes: Sizes) -> float:
    """These work on coarse grids or on the centre of k-space."""
    return 4 * image_bytes(sizes.matrix)
