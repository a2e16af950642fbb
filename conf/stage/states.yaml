_target_: mocoexp.stages.states.StatesStage
regulariser: ${regulariser.image}  # any with a proximal step
across_states: null  # a temporal regulariser between neighbouring states, or null
least_size: 0  # voxels along the longest side below which resolution does not go
gating: bins  # none: one image; soft: one image of exhalation; bins: one for each state
resolution: 1.0  # of the images, as a share of the output's
soft_share: 0.3  # soft gating: the most exhaled share of the readouts, which has full weight
soft_decay: 1.0  # soft gating: weights fall by exp(-this) for each standard deviation beyond
weight_cap: 0.4  # density weights level off at this many cells of k-space; null for no cap
cycle_spinning: true  # shift the images at random under the regulariser
epochs: 8  # each takes steps_per_epoch steps
steps_per_epoch: 5  # gradient steps in an epoch
solver: fista  # or primal_dual
sweeps: 1  # passes over the penalties in each proximal step
on_host: null  # true gives a GPU only the data term, to save its memory; null does so for large images
