# @package _global_
# Shorter frames blur less and are more undersampled. The scan's TR must be known.
dataset:
  holdout: 0.1  # share of readouts kept out of the fits, to score them
  frames: null  # frame_s decides
hydra:
  mode: MULTIRUN  # one job for each combination
  sweeper:
    params:
      method: extreme_mri,moco_mslr  # on the same readouts
      dataset.frame_s: 0.25,0.5,1.0,2.0  # s
