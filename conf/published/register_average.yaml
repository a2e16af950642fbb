# @package _global_
stage:
  navigator:
    by: amplitude  # inhaling and exhaling share their bins
    bins: 8  # states
    even_width: 0.0  # equally many readouts in each
    remove_delay: false  # the signal as the coils give it
  states:
    weight_cap: null  # the full density weights
    cycle_spinning: false  # one fixed wavelet grid
    epochs: 16  # full weights need shorter steps

regulariser:
  image:
    weight: 0.004  # λ for the full density weights
  temporal:
    weight: 0.005  # λ across states

registration:
  iterations: 100  # at each coarse level
  finest_iterations: 100  # and at the finest
  smoothing: 2.0  # voxels
  symmetric: false  # Thirion's forces
  least_difference: 0.001  # share of bright tissue
