_target_: mocoexp.stages.aligned_states.AlignedStatesStage
regulariser: ${regulariser.image}  # applied to the aligned states
registration: ${registration}  # registration=demons or mslr
register_every: 3  # epochs between registrations; null keeps the first fields
epochs: 8  # each takes steps_per_epoch steps
steps_per_epoch: 5  # gradient steps in an epoch
solver: fista  # or primal_dual
sweeps: 1  # passes over the penalties in each proximal step
