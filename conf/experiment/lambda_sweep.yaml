# @package _global_
# The weight of the factor penalty. MoCo-MSLR fits its motion once.
dataset:
  holdout: 0.1  # share of readouts kept out of the fits, to score them
hydra:
  mode: MULTIRUN  # one job for each combination
  sweeper:
    params:
      method: extreme_mri,moco_mslr  # on the same readouts
      regulariser.image.weight: 1e-10,1e-9,1e-8,1e-7,1e-6  # λ
