# @package _global_
stage:
  navigator:
    by: amplitude  # inhaling and exhaling share their bins
    bins: 8  # states
    even_width: 0.0  # equally many readouts in each
    remove_delay: false  # the signal as the coils give it
  states:
    weight_cap: null  # the full density weights
    epochs: 12  # full weights need shorter steps

regulariser:
  image:
    weight: 0.005  # λ for the full density weights
