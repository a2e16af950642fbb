import pytest
import torch

from mocoexp.operators.block_resampling import resample_blocks
from mocoexp.operators.blocks import BlockLayout, synthesise


@pytest.mark.parametrize("matrix", [(12, 8), (8, 6, 10)])
@pytest.mark.parametrize("factor", [1, 2])
def test_blocks_that_line_up_keep_their_images_at_the_old_voxels(matrix, factor):
    old = BlockLayout(matrix, 4, taper_edges=True)
    new = BlockLayout([factor * n for n in matrix], 4 * factor, taper_edges=True)
    torch.manual_seed(0)
    spatial = torch.randn(1, *old.count, *old.block, dtype=torch.complex64)
    temporal = torch.randn(3, 1, *old.count, dtype=torch.complex64)
    finer = spatial.new_empty(1, *new.count, *new.block)
    found = synthesise(finer, resample_blocks(spatial, temporal, old, new, finer), new)
    at_old_voxels = found[(..., *[slice(None, None, factor)] * len(matrix))]
    torch.testing.assert_close(at_old_voxels, synthesise(spatial, temporal, old), atol=1e-3, rtol=0)
