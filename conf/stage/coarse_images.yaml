# The fit of stage.images on a coarser grid, for it to start from.
_target_: mocoexp.stages.images.ImagesStage
enabled: true  # false leaves the stage out, and stage.images then starts from gridded frames
only_above: 1000000  # voxels; a smaller scan skips the stage, since its blocks would be too few voxels wide
epochs: 48  # passes through the frames
resolution: 0.5  # share of the sampled k-space radius that is fitted
max_size: 160  # the most voxels along the longest side; null for no limit
blocks: ${..images.blocks}
block_shares: ${..images.block_shares}
taper_edges: ${..images.taper_edges}
regulariser: ${..images.regulariser}
scale_weight: ${..images.scale_weight}
power_iterations: ${..images.power_iterations}
optimiser: ${..images.optimiser}
