# @package _global_
# mbdl_supervised is trained on long scans of still bodies, and applied to a short one of another.
# Without motion, the score shows undersampling alone.
defaults:
  - override /dataset: phantom_2d
  - override /method: mbdl_supervised
  - override /training: phantoms

dataset:
  duration_s: 2  # length of the scan, s
  breathing_mm: 0  # no breathing
  bulk_moves: 0  # the body stays in place

network:
  unrolls: 9  # rounds of network and data consistency
  layers: 4  # convolutions in each

objective:
  proxy_share: 1.0  # all of a training scan makes its target
  input_shares: [0.04, 0.15]  # least and most of its readouts that an example gets

stage:
  navigator:
    source: time  # there is no breathing to find
    bins: 1  # one state
  training:
    epochs: 300  # of 20 examples each
    optimiser:
      lr: 0.004  # for the networks
