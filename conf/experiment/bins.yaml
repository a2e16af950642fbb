# @package _global_
# How many breathing states? A loop of n bins has 2 n - 2 states.
hydra:
  mode: MULTIRUN  # a sweep
search:
  combinations:
    - method=xd_grasp,imoco stage.navigator.bins=2,3,4,5,6,8
