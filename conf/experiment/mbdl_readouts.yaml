# @package _global_
# One trained network on scans with fewer and more readouts.
defaults:
  - mbdl_still
  - _self_

hydra:
  mode: MULTIRUN  # a sweep
  sweeper:
    params:
      dataset.duration_s: 1,1.5,2,3  # length of the scan, s
