# @package _global_
# An unrolled network with conjugate gradients, trained on each state's own readouts.
defaults:
  - /stage@stage.navigator: navigator
  - /stage@stage.training: training
  - /stage@stage.inference: inference
  - /network: unrolled
  - /objective: self_supervised
  - /training: own

method:
  name: mbdl_spatial
  stages: [navigator, training, inference]  # in the order that they run

weights: null  # the weights.safetensors of an earlier run; null trains a network

stage:
  navigator:
    by: amplitude  # states by the depth of breathing
    bins: 6  # number of states
