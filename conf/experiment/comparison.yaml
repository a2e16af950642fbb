# @package _global_
# MoCo-MSLR against Extreme MRI, with gridding as the floor.
dataset:
  holdout: 0.1  # share of readouts kept out of the fits, to score them
hydra:
  mode: MULTIRUN  # one job for each value
  sweeper:
    params:
      method: gridding,extreme_mri,moco_mslr  # on the same readouts
