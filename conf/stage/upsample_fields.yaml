_target_: mocoexp.stages.upsample_fields.UpsampleFieldsStage
enabled: true  # false leaves the stage out
model: movie  # movie for its forward fields, or inverse_motion
epochs: 5  # passes through the time steps
batches: 25  # optimiser steps an epoch
spacing: 3.0  # voxels from one control point to the next
control_points: 32  # the fewest along the longest side, up to one a voxel
most_control_points: 64  # along that side, whatever the spacing then is; null for no limit
optimiser:
  _target_: torch.optim.Adam
  _partial_: true
  lr: 0.001  # of factors in hundredths of the field of view
