# @package _global_
# A template, low-rank motion and local changes of intensity, all fitted to k-space.
defaults:
  - /stage@stage.motion: joint_motion
  - /stage@stage.images: joint_images
  - override /regulariser/image: edges
  - override /regulariser/field: sliding
  - override /regulariser/temporal: acceleration
  - _self_

method:
  name: moco_joint
  stages: [motion, images]  # in the order that they run
  rigid: true  # a shift and a rotation of the whole body at each time step
  composed: true  # the deformation goes along with that move; false adds the two
  field_rank: 4  # components of the deformation that span the whole grid
  control_points: 32  # of the fields, along the longest side
  steps_per_frame: 3  # the most instants of a frame with their own field
  step_readouts: 4  # the fewest readouts of such an instant
  step_s: 0.08  # its least length, s
  intensity_rank: 16  # the most components of contrast over time; 0 leaves them out
  intensity_weight: null  # on the changes of intensity, usually near 0.04; null lets the readouts choose
  bias_field: true  # a smooth gain that stays with the coils while the body moves
  density: true  # airy tissue may dim as it expands, as far as the data show that it does
  order: 3  # 1 warps linearly, 3 by cubic B-splines
