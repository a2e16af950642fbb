# @package _global_
# Time-resolved iMoCo: MoCo-MSLR's fields, and one image that all readouts fit through them.
defaults:
  - moco_mslr
  - /stage@stage.compensated: compensated
  - _self_
  - override /regulariser/image: tgv

method:
  name: imoco_resolved
  stages: [template, forward_fields, upsample_fields, refine_fields, compensated]  # in the order that they run

stage:
  compensated:
    epochs: 3  # each step visits every time step
