# @package _global_
# Extreme MRI's λ and temporal penalty in 3D, on the middle scan of samples_per_unknown.
defaults:
  - override /dataset: phantom_regular
  - override /method: extreme_mri

dataset:
  matrix: [32, 24, 28]  # voxels; small, so that the sweep takes minutes
  duration_s: 16  # length of the scan, s
  tr_s: 0.0078125  # 64 readouts in a frame
  seed: 201  # a body that no default was tuned on

hydra:
  mode: MULTIRUN  # a sweep

search:
  combinations:  # one job for each value
    - regulariser.image.weight=1e-10,1e-9,1e-8,1e-7
    - stage.images.optimiser.smoothness=3,30,300
