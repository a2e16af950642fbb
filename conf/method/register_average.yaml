# @package _global_
# XD-GRASP's states, registered to exhalation and averaged.
defaults:
  - /stage@stage.navigator: navigator
  - /stage@stage.states: states
  - /stage@stage.registration: registration
  - /registration: demons
  - override /regulariser/image: wavelet
  - override /regulariser/temporal: tv

method:
  name: register_average
  stages: [navigator, states, registration]  # in the order that they run

stage:
  states:
    across_states: ${regulariser.temporal}  # total variation between neighbouring states
  registration:
    average: true  # the mean of the aligned states

regulariser:
  image:
    weight: 0.0008  # λ on the wavelets, as a share of bright tissue
  temporal:
    weight: 0.002  # λ across states, as a share of bright tissue
