_target_: mocoexp.stages.aligned_states.AlignedStatesStage
regulariser: ${regulariser.image}  # applied to the aligned states
registration: ${registration}  # registration=demons or mslr
order: 3  # of the warps: 1 is linear, 3 cubic
register_every: 3  # epochs between registrations; null keeps the first fields
weight_cap: 0.4  # density weights level off at this many cells of k-space; null for no cap
epochs: 4  # each takes steps_per_epoch steps
steps_per_epoch: 5  # gradient steps in an epoch
solver: fista  # or primal_dual
sweeps: 1  # passes over the penalties in each proximal step
on_host: null  # true gives a GPU only the data term, to save its memory; null does so for large images
