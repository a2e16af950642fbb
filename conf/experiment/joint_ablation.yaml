# @package _global_
# moco_joint whole, then with each ingredient left out, and with local blocks added.
defaults:
  - override /method: moco_joint
  - _self_

hydra:
  mode: MULTIRUN  # a sweep

search:
  combinations:  # one job a line
    - method.rigid=true
    - method.rigid=false
    - method.composed=false
    - method.steps_per_frame=1
    - method.intensity_rank=0
    - method.bias_field=false
    - method.density=false
    - method.order=1
    - regulariser.field.stiffness=0
    - regulariser.image.edge=null
    - stage.images.resolution=1
    - stage.images.phase_weight=1
    - method.intensity_weight=0.04
    - stage.images.motion_rank=0
    - stage.motion.enabled=false
    - stage.motion.deformation.fields.blocks=[24]
