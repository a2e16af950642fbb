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
    epochs: 4  # each takes steps_per_epoch steps
