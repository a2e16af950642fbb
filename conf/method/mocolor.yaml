# @package _global_
# MoCoLoR: an image for each breathing state, of low rank once they are aligned.
defaults:
  - /stage@stage.navigator: navigator
  - /stage@stage.coarse_states: coarse_states
  - /stage@stage.registration: registration
  - /stage@stage.aligned_states: aligned_states
  - /registration: demons
  - override /regulariser/image: nuclear

method:
  name: mocolor
  stages: [navigator, coarse_states, registration, aligned_states]  # in the order that they run

regulariser:
  image:
    weight: 0.002  # λ, as a share of bright tissue
