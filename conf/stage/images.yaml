_target_: mocoexp.stages.images.ImagesStage
enabled: true  # false leaves the stage out
epochs: 60  # passes through the frames
epochs_up_to_frames: 250  # after an earlier stage's start, more frames get fewer epochs in proportion; null gives all
coarse_effort: 0.4  # multiplies the epochs after a coarse start
blocks: null  # block widths in voxels, one scale each; null takes block_shares
block_shares: [0.125, 0.25, 0.5]  # block widths as shares of the matrix's longest side
taper_edges: false  # true lets the window fall to zero at the image's edge, as the authors' does
regulariser: ${regulariser.image}
scale_weight: true  # λ is stated for 400 x 250 x 400 voxels and 500 frames, and scaled to the scan
start: gridded  # gridded frames; or, from the stage before, its template or its coarse factors
power_iterations: 5  # passes that find each block's first factors
resolution: 1.0  # share of the sampled k-space radius that is fitted
image_resolution: 1.0  # with motion: how much finer than that the unwarped images are
order: 1  # with motion: 1 warps linearly, 3 by cubic B-splines
learnt_inverse: false  # with motion: true carries residuals back by fitted inverse fields
optimiser:
  _target_: mocoexp.stages.common.block_descent.BlockDescent
  _partial_: true
  step: 1.0  # the first one tried; it is halved until the fit is stable
  phases: 3  # equal parts of the fit; the spatial step halves from each to the next
  smoothness: 0.0  # times λ, on the squared steps of the time courses
