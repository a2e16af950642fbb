# Multi-scale low-rank fields that warp the template onto each frame's k-space, at low resolution.
_target_: mocoexp.stages.motion.MotionStage
enabled: true  # false leaves the stage out
epochs: 35  # passes through the time steps
blocks: null  # the fields' block widths in voxels; null takes motion.block_shares
batches: 25  # steps of the spatial factors an epoch; temporal factors step once
resolution: 0.5  # share of the sampled k-space radius that is fitted
max_size: 64  # the most voxels along the longest side; null for no limit
only_for_motion: true  # a scan of one frame skips this stage
steps_per_frame: 1  # instants of a frame that get a field of their own
order: 3  # 1 warps linearly, 3 by cubic B-splines
update_template: true  # false keeps the motion-blurred template
weight_power: 0.5  # power of the density weights in the data term
squared: false  # true squares the data term
folding_weight: 10.0  # on Jacobian determinants below 0.2; 0 lets the fields fold
smoothing: 1.0  # length over which the spatial factors' gradient is smoothed, control points
motion:
  _target_: mocoexp.models.motion.mslr_fields.start_mslr_fields
  _partial_: true
  control_points: 16  # along the longest side
  block_shares: [0.5, 1.0]  # block widths as shares of the longest side, when blocks is null
  shared: true  # false gives each component of a block its own time course
  rank: 2  # further modes that span the whole grid
  rigid: true  # a shift and a rotation of the whole body at each time step
intensity:  # changes that no warp explains, which the fields would otherwise imitate
  rank: 3  # modes; 0 leaves the term out
  least_size: 0.004  # a later stage drops modes below this share of bright tissue
regularisers:
  field: ${regulariser.field}
  temporal: ${regulariser.temporal}
  field_factors:  # on the fields' spatial factors
    _target_: mocoexp.models.regularisers.factors.FactorPenalty
    weight: 1.0e-4  # against the residual's root mean square
  field_courses: ${.field_factors}  # on their temporal factors
  pose:  # on the rigid move's steps; allows jumps
    _target_: mocoexp.models.regularisers.smoothness.TotalVariation
    weight: 1.0e-2  # against the residual's root mean square
    rounding: 0.01  # steps below this cost their square, hundredths of the field of view
  image:  # on the template while it is updated
    _target_: mocoexp.models.regularisers.smoothness.TotalVariation
    weight: 0.05  # against the residual's root mean square
    rounding: 0.005  # differences below this share of bright tissue cost their square
  intensity:  # on both factors of the intensity term
    _target_: mocoexp.models.regularisers.factors.FactorPenalty
    weight: 0.04  # against the residual's root mean square
strengths: {}  # multiply named penalties in this stage
rates:  # Adam's learning rates; 0 fixes a group
  template: 0.005  # share of bright tissue
  field_modes: 0.02  # spatial factors
  field_courses: 0.2  # temporal factors
  pose: 0.2  # hundredths of the field of view
  intensity_modes: 0.02  # tenths of bright tissue
  intensity_courses: 0.1  # their time courses
temporal_betas: [0.7, 0.9]  # Adam's memory for what steps once an epoch
optimiser:
  _target_: torch.optim.Adam
  _partial_: true
  betas: [0.9, 0.99]  # Adam's memory for what steps with every batch
  eps: 1.0e-15  # far below the gradients, which are means over many voxels
  fused: true  # one pass over each parameter
