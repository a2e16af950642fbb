# @package _global_
# An image for each breathing state, with a nuclear norm on all of them.
defaults:
  - /stage@stage.navigator: navigator
  - /stage@stage.states: states
  - override /regulariser/image: nuclear

method:
  name: low_rank
  stages: [navigator, states]  # in the order that they run

stage:
  states:
    epochs: 5  # each takes steps_per_epoch steps
    cycle_spinning: false  # shifts do not change singular values
