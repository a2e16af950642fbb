# @package _global_
# Equal tuning for each method, picked on one half of the held-out readouts and judged on the other.
defaults:
  - override /search: fair

dataset:
  holdout: 0.2  # a tenth of the readouts picks the settings, and another tenth judges them

hydra:
  mode: MULTIRUN  # a sweep
  sweeper:
    params:
      method: extreme_mri,moco_mslr,moco_joint,xd_grasp,imoco  # give method=A,B for others
