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
    epochs: 4  # each takes steps_per_epoch steps
