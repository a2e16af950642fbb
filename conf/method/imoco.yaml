# @package _global_
# iMoCo: coarse states give the motion, and all readouts then fit one warped image.
defaults:
  - /stage@stage.navigator: navigator
  - /stage@stage.coarse_states: coarse_states
  - /stage@stage.registration: registration
  - /stage@stage.compensated: compensated
  - /registration: demons
  - override /regulariser/image: tgv

method:
  name: imoco
  stages: [navigator, coarse_states, registration, compensated]  # in the order that they run
