# @package _global_
# The self-supervised networks of chapter 4 of Miller's thesis, and the two baselines of that chapter.
hydra:
  mode: MULTIRUN  # a sweep

search:
  combinations:  # each network trains on the scan that it reconstructs
    - method=xd_grasp,imoco,mbdl_spatial,mbdl_dynamic,mbdl_moco
