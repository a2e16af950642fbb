# @package _global_
# MoCo-MSLR (Miller et al., 2022): low-rank fields from k-space, then Extreme MRI through them.
defaults:
  - /stage@stage.template: template
  - /stage@stage.forward_fields: forward_fields
  - /stage@stage.upsample_fields: upsample_fields
  - /stage@stage.refine_fields: refine_fields
  - /stage@stage.inverse_fields: inverse_fields
  - /stage@stage.upsample_inverse: upsample_fields
  - /stage@stage.images: images
  - _self_

method:
  name: moco_mslr
  # In the order that they run.
  stages: [template, forward_fields, upsample_fields, refine_fields, inverse_fields, upsample_inverse, images]

stage:
  inverse_fields:
    enabled: ${stage.images.learnt_inverse}
  upsample_inverse:
    enabled: false  # only an inverse that was learnt before upsample_fields needs it
    model: inverse_motion  # in place of the forward fields
  images:
    epochs: 6  # few, since the start is nearly converged
    start: template  # the images that the motion fit ended with
    power_iterations: 2  # passes that factor them into blocks
    order: 3  # cubic B-spline warps
    optimiser:
      _target_: mocoexp.stages.common.block_descent.ScaledDescent  # suits a start at full size
