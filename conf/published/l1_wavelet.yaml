# @package _global_
stage:
  states:
    weight_cap: null  # the full density weights
    cycle_spinning: false  # one fixed wavelet grid
