# The same fit as forward_fields, which it continues with finer fields and more of k-space.
_target_: mocoexp.stages.motion.MotionStage
enabled: true  # false leaves the stage out
epochs: 12  # passes through the time steps
batches: 25  # steps of the spatial factors an epoch; temporal factors step once
resolution: 1.0  # share of the sampled k-space radius that is fitted
max_size: 128  # the most voxels along the longest side; null for no limit
only_for_motion: true  # a scan of one frame skips this stage
steps_per_frame: 2  # instants of a frame that get a field of their own
order: ${..forward_fields.order}
update_template: ${..forward_fields.update_template}
weight_power: ${..forward_fields.weight_power}
squared: ${..forward_fields.squared}
folding_weight: ${..forward_fields.folding_weight}
smoothing: 1.0  # length over which the spatial factors' gradient is smoothed, control points
motion:
  _target_: mocoexp.models.motion.mslr_fields.start_mslr_fields
  _partial_: true
  control_points: 0  # 0 keeps the grid and the blocks of the fields that it is given
  shared: ${...forward_fields.motion.shared}
  rank: ${...forward_fields.motion.rank}
  rigid: ${...forward_fields.motion.rigid}
intensity: ${..forward_fields.intensity}
regularisers: ${..forward_fields.regularisers}
strengths:  # multiply the penalties in this stage
  image: 2.0  # on the template
rates:  # Adam's learning rates; 0 fixes a group
  template: 0.01  # share of bright tissue
  field_modes: 0.015  # spatial factors
  field_courses: 0.1  # temporal factors
  pose: 0.1  # hundredths of the field of view
  intensity_modes: 0.02  # tenths of bright tissue
  intensity_courses: 0.05  # their time courses
temporal_betas: ${..forward_fields.temporal_betas}
optimiser: ${..forward_fields.optimiser}
