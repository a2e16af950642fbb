# @package _global_
# Every method on one scan, with the same readouts held out. `make comparison` sweeps the scenarios.
dataset:
  holdout: 0.1  # share of readouts kept out of the fits, to score them

hydra:
  mode: MULTIRUN  # a sweep

search:
  combinations:  # one job for each value; a key that a method lacks is dropped
    - method=gridding,cg_sense,l1_wavelet,soft_gating,low_rank,xd_grasp
    - method=register_average,mocolor,imoco,imoco_resolved,moco_storm
    - method=moco_mslr,moco_joint seed=0,1,2
    - method=extreme_mri regulariser.image.weight=1e-9,1e-8 seed=0,1,2
    - method=extreme_mri regulariser.image.weight=1e-10,1e-7
    - method=extreme_mri stage.images.scale_weight=false  # λ as published
    - method=moco_mslr published=moco_mslr  # the paper's own algorithm
    - method=mbdl_supervised,mbdl_spatial,mbdl_dynamic,mbdl_moco
