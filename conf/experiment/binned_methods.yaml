# @package _global_
# The binned methods and their baselines, on one scan.
hydra:
  mode: MULTIRUN  # a sweep
search:
  combinations:
    - method=gridding,cg_sense,l1_wavelet,soft_gating,xd_grasp,low_rank
    - method=register_average,imoco,mocolor
