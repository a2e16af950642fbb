_target_: mocoexp.stages.inverse_fields.InverseFieldsStage
enabled: true  # false leaves the stage out
epochs: 10  # passes through the time steps
batches: 25  # optimiser steps an epoch
resolution: 0.5  # the template's grid, as a share of the output matrix
max_size: 96  # the most voxels along its longest side; null for no limit
start: negated  # the forward fields negated, or zero
strength: 0.01  # multiplies the penalties, whose weights are meant for a fit to k-space
regularisers:
  field: ${regulariser.field}
  temporal: ${regulariser.temporal}
optimiser:
  _target_: torch.optim.Adam
  _partial_: true
  lr: 0.01  # of factors in hundredths of the field of view
