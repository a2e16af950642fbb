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
    - method.carried=false
    - method.steps_per_frame=1
    - method.intensity_rank=0
    - method.shading=false
    - method.dimming=false
    - method.order=1
    - regulariser.field.stiffness=0
    - regulariser.image.edge=null
    - stage.images.resolution=1
    - stage.images.phase_weight=1
    - stage.refine_template.choose_from=null
    - stage.refine_template.enabled=false
    - stage.residual_modes.enabled=false
    - stage.forward_fields.enabled=false
    - stage.forward_fields.blocks=[24]
