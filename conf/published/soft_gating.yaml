# @package _global_
stage:
  navigator:
    remove_delay: false  # the signal as the coils give it
  states:
    weight_cap: null  # the full density weights
    cycle_spinning: false  # one fixed wavelet grid
