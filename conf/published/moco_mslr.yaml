# @package _global_
# Miller et al., sections 2.2 and 3.1.
prepare:
  fov_threshold: 0.1  # the paper's share, though of bright tissue and not of the brightest voxel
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
    resolution: 1.0  # max_size decides
    max_size: ${..forward_fields.max_size}
    epochs: 200  # gradient steps
    blocks: [22, 44, 90]  # 8, 16 and 32 voxels of 3.5 mm, in the paper's output voxels of 1.25 mm
    taper_edges: true  # the first plane of each axis is zero
    optimiser:
      phases: 10  # the step halves every 20 epochs
  forward_fields:
    resolution: 1.0  # max_size decides
    max_size: 144  # voxels along the longest side: 3.5 mm in the paper's field of view of about 500 mm
    batches: 1000000  # more than any scan has frames, so one frame a step
    order: 1  # linear warps
    update_template: false  # the motion-blurred template stays as it is
    weight_power: 1.0  # full density weights
    squared: true  # least squares
    folding_weight: 0.0  # nothing forbids folds
    smoothing: 0.0  # plain Adam
    # The paper gives no weights. The squared data term is a tenth as steep; dense fields need more TV.
    strengths: {field: 0.4, temporal: 0.1, field_factors: 0.1, field_courses: 0.1}
    motion:
      control_points: ${..max_size}  # dense: one for each voxel
      block_shares: [0.25, 0.5, 1.0]  # three scales
      shared: false  # each component has its own time course
      rank: 0  # blocks alone
      rigid: false  # no separate rigid move
    intensity:
      rank: 0  # warps alone explain the data
  inverse_fields:
    resolution: 1.0  # max_size decides
    max_size: ${..forward_fields.max_size}
    epochs: 50  # passes through the frames
    batches: ${..forward_fields.batches}
    start: zero  # random spatial and zero temporal factors
  upsample_fields:
    batches: ${..forward_fields.batches}
    control_points: 2  # so that the spacing of 3 voxels decides
    most_control_points: null  # likewise
  upsample_inverse:
    batches: ${..forward_fields.batches}
    enabled: ${stage.images.learnt_inverse}
    control_points: 2  # so that the spacing of 3 voxels decides
    most_control_points: null  # likewise
  refine_fields:
    enabled: false  # the paper leaves it optional
    batches: ${..forward_fields.batches}
    smoothing: 0.0  # plain Adam
    steps_per_frame: 1  # one field a frame
    strengths: ${..forward_fields.strengths}
  images:
    epochs: 60  # passes through the frames
    blocks: [64, 128]  # voxels, meant for a matrix of 300 to 450
    taper_edges: true  # the first plane of each axis is zero
    scale_weight: false  # λ as it stands, whatever the scan's size
    start: gridded  # not from the template
    power_iterations: 5  # as in Extreme MRI
    order: 1  # linear warps
    learnt_inverse: true  # in place of the warp's exact adjoint
    optimiser:
      _target_: mocoexp.stages.common.block_descent.BlockDescent
