# @package _global_
# The baseline of Miller's thesis (2022), section 3.3.3.
stage:
  states:
    epochs: 20  # 100 iterations
    weight_cap: null  # the full density weights
    cycle_spinning: false  # one fixed wavelet grid
