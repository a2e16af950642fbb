# @package _global_
# Soft gating: one image of exhalation, from readouts weighted by their distance from it.
defaults:
  - /stage@stage.navigator: navigator
  - /stage@stage.states: states
  - override /regulariser/image: wavelet

method:
  name: soft_gating
  stages: [navigator, states]  # in the order that they run

stage:
  states:
    gating: soft  # weights from the breathing signal
    weight_cap: 1.0  # density weights level off at this many cells of k-space; null for no cap
    epochs: 3  # each takes steps_per_epoch steps
