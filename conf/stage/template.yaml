# One coarse image from all readouts, for the motion to start from.
_target_: mocoexp.stages.images.ImagesStage
enabled: true  # false leaves the stage out
one_frame: true  # all readouts make one image
epochs: 30  # gradient steps
resolution: 0.5  # share of the sampled k-space radius that is fitted
max_size: 128  # the most voxels along the longest side; null for no limit
blocks: null  # block widths in voxels of the output matrix; null takes block_shares
block_shares: [0.125, 0.25, 0.5]  # block widths as shares of the matrix's longest side
taper_edges: false  # true lets the window fall to zero at the image's edge, as the authors' does
regulariser:  # its own, so that a sweep over the final λ reuses the template and the motion
  _target_: mocoexp.models.regularisers.factors.FactorPenalty
  weight: 1.0e-8  # λ
scale_weight: false  # as in stage.images
power_iterations: 1  # with one frame, one is exact
optimiser:
  _target_: mocoexp.stages.common.block_descent.BlockDescent
  _partial_: true
  step: 1.0  # the first one tried; it is halved until the fit is stable
  phases: 1  # equal parts of the fit; the spatial step halves from each to the next
