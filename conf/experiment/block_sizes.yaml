# @package _global_
# The images' block widths. MoCo-MSLR fits its motion once.
dataset:
  holdout: 0.1  # share of readouts kept out of the fits, to score them
hydra:
  mode: MULTIRUN  # one job for each combination
  sweeper:
    params:
      method: extreme_mri,moco_mslr  # on the same readouts
      stage.images.block_shares: "[0.0625,0.125,0.25],[0.125,0.25,0.5],[0.25,0.5],[0.5]"  # of the longest side
