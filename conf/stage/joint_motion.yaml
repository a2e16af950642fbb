# The motion of moco_joint, fitted to k-space together with the images, from coarse to fine.
_target_: mocoexp.stages.joint.motion.JointStage
enabled: true  # false leaves the stage out
epochs: 60  # the most passes through the scan at each level
batches: 50  # steps of the spatial parameters in a pass
max_size: 192  # the most voxels along the longest side; a noisy scan stops at a coarser level
resolution: ${..images.resolution}
weight_power: 0.5  # power of the density weights in the data term
validation: ${..images.validation}
bins: ${..images.bins}
order: ${method.order}
steps_per_frame: ${method.steps_per_frame}
step_readouts: ${method.step_readouts}
step_s: ${method.step_s}
images:
  _target_: mocoexp.stages.joint.image_parts.LowRankImages
  regulariser: ${regulariser.image}
  rank: ${method.intensity_rank}
  weight: ${method.intensity_weight}
  learning_rate: 1.0  # multiplies Adam's usual rates
deformation:
  _target_: mocoexp.stages.joint.deformation.Deformation
  fields:
    _target_: mocoexp.models.motion.mslr_fields.start_mslr_fields
    _partial_: true
    control_points: ${method.control_points}
    rank: ${method.field_rank}
    rigid: ${method.rigid}
    carried: ${method.composed}
    blocks: null  # widths of local low-rank blocks, voxels
    block_shares: []  # or as fractions of the longest side
    shared: true  # false gives each component of a block its own temporal basis
  regulariser: ${regulariser.field}
  temporal: ${regulariser.temporal}
  pose_weight: 0.015  # on the rigid move's steps: the body lies still, then jumps
  folding_weight: 10.0  # on Jacobian determinants below 0.2; 0 lets the fields fold
  lung_stiffness: 0.003  # multiplies regulariser.field.stiffness in lungs that dim as they fill
  expansion_weight: 0.003  # on the total variation of those lungs' change of volume
  learning_rate: 1.0  # multiplies Adam's usual rates; 0 holds the motion
bias_field:
  _target_: mocoexp.stages.joint.parts.BiasField
  enabled: ${method.bias_field}
density:
  _target_: mocoexp.stages.joint.parts.Density
  enabled: ${method.density}
optimiser:
  _target_: torch.optim.Adam
  _partial_: true
  betas: [0.9, 0.99]  # Adam's memory for what steps with every batch
  eps: 1.0e-15  # far below the gradients, which are means over many voxels
  fused: true  # one pass over each parameter
