_target_: mocoexp.stages.compensated.CompensatedStage
regulariser: ${regulariser.image}  # any with a proximal step
order: 3  # of the warp: 1 is linear, 3 cubic
resolution: 1.0  # of the image, as a share of the output's
exact_adjoint: true  # false warps back by the negated field instead
cycle_spinning: false  # shift the image at random under the regulariser; for wavelets
weight_cap: 3.0  # density weights level off at this many cells of k-space; null for no cap
epochs: 4  # each takes steps_per_epoch steps
steps_per_epoch: 5  # gradient steps in an epoch
solver: fista  # or primal_dual
sweeps: 1  # passes over the penalties in each proximal step
on_host: null  # true gives a GPU only the data term, to save its memory; null does so for large images
