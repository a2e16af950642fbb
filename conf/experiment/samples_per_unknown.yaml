# @package _global_
# Where Extreme MRI starts to show motion in 3D: more readouts in a frame, and fewer, larger blocks.
defaults:
  - override /dataset: phantom_regular

dataset:
  matrix: [32, 24, 28]  # voxels; small, so that the sweep takes minutes
  duration_s: 16  # length of the scan, s
  seed: 201  # a body that no default was tuned on

hydra:
  mode: MULTIRUN  # a sweep
  sweeper:
    params:
      dataset.tr_s: 0.03125,0.0078125,0.001953125  # 16, 64 and 256 readouts in a frame

search:
  combinations:  # the still image shows what is reached without any motion
    - method=l1_wavelet
    - method=extreme_mri stage.images.block_shares=[0.125,0.25,0.5],[0.25,0.5],[0.5,1.0]
