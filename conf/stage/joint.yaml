# One level of version 0.2.0's moco_joint, for configs that name it. Today's is joint_motion.
_target_: mocoexp.stages.motion.MotionStage
enabled: true  # false leaves the level out
epochs: 30  # passes through the time steps

# Grids
resolution: 1.0  # share of the sampled k-space radius that is fitted; above 1, a finer grid
max_size: null  # the most voxels along the longest side; null for no limit
coarsen_above: null  # in 3D, a longer side than this is cut to a third, but not below this; null never is
slice_fineness: 1.2  # in 2D, where it is cheap, multiplies a resolution above 1
order: ${method.order}

# Time steps
steps_per_frame: ${method.steps_per_frame}
step_readouts: ${method.step_readouts}
step_s: ${method.step_s}
only_for_motion: true  # a scan of one frame skips this level
share_within: 0.0  # in 3D, time steps this alike share one warp, in voxels of the level; 0 shares none
most_warps: 100  # with sharing: no more than this an epoch, however unlike the steps then are
large_above: null  # a 3D level with more voxels than this is large; null never is
large_share_within: 0.0  # takes the place of share_within in a large level
large_effort: 1.0  # multiplies the epochs of a large level
slice_effort: 1.0  # multiplies the epochs in 2D

# Parts of the model
blocks: null  # widths of local low-rank blocks, voxels; later levels keep the first level's in the fields
blocks_of: fields  # what `blocks` adds to: fields or intensity
shading: ${method.shading}
dimming: ${method.dimming}
motion:
  _target_: mocoexp.models.motion.mslr_fields.start_mslr_fields
  _partial_: true
  control_points: ${method.control_points}
  rank: ${method.field_rank}
  rigid: ${method.rigid}
  carried: ${method.carried}
  blocks: ${stage.forward_fields.blocks}
  block_shares: []  # block widths as shares of the longest side, when blocks is null
  shared: true  # false gives each component of a block its own time course
intensity:
  rank: ${method.intensity_rank}
  start_size: 0.1  # root mean square of a new mode's random start
  least_size: 0.004  # modes below this share of bright tissue are dropped between levels
  trial_voxels: 750000  # new modes are tried while all modes together have at most so many voxels; the first level tries at least one

# Cost
weight_power: 0.5  # power of the density weights in the data term
phase_weight: 1.0  # regulariser.image counts departures from the image's slow phase so many times
folding_weight: 10.0  # on Jacobian determinants below 0.2; 0 lets the fields fold
# The next two keys and regularisers.expansion act as far as the level before found lungs that dim.
lung_stiffness: 1.0  # multiplies regulariser.field.stiffness where the tissue is airy
lung_weight_power: null  # takes the place of weight_power; null leaves that
regularisers:
  image: ${regulariser.image}
  field: ${regulariser.field}
  temporal: ${regulariser.temporal}
  expansion:  # on the fields' change of volume, which varies little but for sharp borders
    _target_: mocoexp.models.regularisers.smoothness.TotalVariation
    weight: 0.0  # against the residual's root mean square
    rounding: 0.003  # differences below this share of the volume cost their square
  field_factors:  # on the fields' spatial factors
    _target_: mocoexp.models.regularisers.factors.FactorPenalty
    weight: 1.0e-4  # against the residual's root mean square
  field_courses: ${.field_factors}  # on their temporal factors
  pose:  # on the rigid move's steps: the body lies still, then jumps
    _target_: mocoexp.models.regularisers.smoothness.TotalVariation
    weight: 0.015  # against the residual's root mean square
    rounding: 0.01  # steps below this cost their square, hundredths of the field of view
    edge: 0.2  # steps above this cost their root, hundredths of the field of view
  intensity:  # on both factors of the intensity term
    _target_: mocoexp.models.regularisers.factors.FactorPenalty
    weight: ${method.intensity_weight}
noise_scaled: [image, intensity, intensity_courses]  # terms weighed against the image's noise
strengths:  # multiply a term at this level alone
  field: 1.0  # times regulariser.field.weight
  pose: 1.0  # times regularisers.pose.weight
  temporal: 1.0  # times regulariser.temporal.weight

# Descent
batches: 50  # steps of the spatial factors an epoch; temporal factors step once
smoothing: 1.0  # length over which the field modes' gradient is smoothed, control points
rates:  # Adam's first learning rates, which fall along a cosine; 0 fixes a group
  template: 0.005  # share of bright tissue
  shading: 0.002  # share of the gain
  dimming: 0.0  # how far the lungs keep their mass, from 0 to about 1
  field_modes: 0.03  # spatial factors of the fields
  field_courses: 0.2  # their temporal factors
  pose: 0.3  # hundredths of the field of view
  intensity_modes: 0.02  # spatial factors of the intensity term
  intensity_courses: 0.1  # its temporal factors
temporal_betas: [0.7, 0.9]  # Adam's memory for what steps once an epoch
optimiser:
  _target_: torch.optim.Adam
  _partial_: true
  betas: [0.9, 0.99]  # Adam's memory for what steps with every batch
  eps: 1.0e-15  # far below the gradients, which are means over many voxels
  fused: true  # one pass over each parameter
