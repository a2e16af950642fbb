# @package _global_
# Compressed sensing with wavelets: one image for the whole scan.
defaults:
  - /stage@stage.states: states
  - override /regulariser/image: wavelet

method:
  name: l1_wavelet
  stages: [states]  # in the order that they run

stage:
  states:
    gating: none  # every readout counts alike
    weight_cap: 1.0  # density weights level off at this many cells of k-space; null for no cap
    epochs: 3  # each takes steps_per_epoch steps
