# @package _global_
# An unrolled network with gradient steps, trained to match CG-SENSE of many more readouts.
defaults:
  - /stage@stage.navigator: navigator
  - /stage@stage.training: training
  - /stage@stage.inference: inference
  - /network: unrolled
  - /objective: supervised
  - /training: own

method:
  name: mbdl_supervised
  stages: [navigator, training, inference]  # in the order that they run

weights: null  # the weights.safetensors of an earlier run; null trains a network

network:
  consistency: gradient  # one step of learnt size in each unroll
  unrolls: 5  # gradient steps are cheap and short, so take more
  leak: 0.01  # slope of the ReLU below zero

stage:
  navigator:
    by: amplitude  # states by the depth of breathing
    bins: 6  # number of states
  training:
    epochs: 50  # each draws steps_per_epoch examples
