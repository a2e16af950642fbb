# @package _global_
# XD-GRASP: an image for each breathing state, sparse in wavelets and across states.
defaults:
  - /stage@stage.navigator: navigator
  - /stage@stage.states: states
  - override /regulariser/image: wavelet
  - override /regulariser/temporal: tv

method:
  name: xd_grasp
  stages: [navigator, states]  # in the order that they run

stage:
  states:
    across_states: ${regulariser.temporal}  # total variation between neighbouring states
    epochs: 6  # each takes steps_per_epoch steps

regulariser:
  image:
    weight: 0.0016  # λ on the wavelets, as a share of bright tissue
  temporal:
    weight: 0.004  # λ across states, as a share of bright tissue
