# @package _global_
method:
  # The inverse is learnt at low resolution, and upsampled like the forward fields.
  stages: [template, forward_fields, inverse_fields, upsample_fields, upsample_inverse, refine_fields, images]
regulariser:
  image:
    weight: 1.0e-8  # the paper's λ
  field:
    isotropic: false  # absolute differences, axis by axis
stage:
  template:
    epochs: 200  # gradient steps
    taper_edges: true  # the first plane of each axis is zero
    optimiser:
      phases: 10  # the step halves every 20 epochs
  forward_fields:
    order: 1  # linear warps
    update_template: false  # the motion-blurred template stays as it is
    weight_power: 1.0  # full density weights
    squared: true  # least squares
    smoothing: 0.0  # plain Adam
    # The squared data term is about a tenth as steep, and the paper gives no weights.
    strengths: {field: 0.1, temporal: 0.1, field_factors: 0.1, field_courses: 0.1}
    motion:
      block_shares: [0.25, 0.5, 1.0]  # three scales
      shared: false  # each component has its own time course
      rank: 0  # blocks alone
      rigid: false  # no separate rigid move
    intensity:
      rank: 0  # warps alone explain the data
  inverse_fields:
    epochs: 50  # passes through the frames
    start: zero  # random spatial and zero temporal factors
  upsample_fields:
    control_points: 2  # so that the spacing of 3 voxels decides
  upsample_inverse:
    enabled: ${stage.images.learnt_inverse}
    control_points: 2  # so that the spacing of 3 voxels decides
  refine_fields:
    enabled: false  # the paper leaves it optional
    steps_per_frame: 1  # one field a frame
    strengths: ${..forward_fields.strengths}
  images:
    epochs: 60  # passes through the frames
    block_shares: [0.25, 0.5]  # two scales: 64 and 128 voxels on a side of 256
    taper_edges: true  # the first plane of each axis is zero
    scale_weight: false  # λ as it stands, whatever the scan's size
    start: gridded  # not from the template
    power_iterations: 5  # as in Extreme MRI
    order: 1  # linear warps
    learnt_inverse: true  # in place of the warp's exact adjoint
    optimiser:
      _target_: mocoexp.stages.common.block_descent.BlockDescent
