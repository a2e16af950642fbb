# @package _global_
# Each method that needs no training, once, with the same readouts held out.
dataset:
  holdout: 0.1  # share of readouts kept out of the fits, to score them

hydra:
  mode: MULTIRUN  # a sweep

search:
  combinations:  # the baseline alone gets three settings, and is quoted at its best
    - method=gridding,cg_sense,l1_wavelet,soft_gating,low_rank,xd_grasp
    - method=register_average,mocolor,imoco,imoco_resolved,moco_storm,moco_mslr,moco_joint
    - method=extreme_mri stage.images.block_shares=[0.125,0.25,0.5],[0.25,0.5]
    - method=extreme_mri stage.images.optimiser.smoothness=30
