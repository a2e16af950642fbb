# @package _global_
# A network trained on one contrast, applied to that and to two others.
defaults:
  - mbdl_still
  - _self_

hydra:
  mode: MULTIRUN  # a sweep
  sweeper:
    params:
      dataset.weighting: ute,bright_blood,dark_blood  # the training's is ute
