# @package _global_
# Miller's thesis (2022), section 3.3.
network:
  unrolls: 5  # rounds of network and data consistency
  width: 32  # channels between the convolutions
  start_iterations: 0  # the input is the gridded image
  weight_cap: null  # plain density weights

objective:
  proxy_iterations: 30  # conjugate gradient steps
  input_shares: [0.1, 0.1]  # 5,000 of the 50,000 readouts
  consecutive: 0.0  # every input is drawn at random

stage:
  training:
    epochs: 200  # 4,000 steps
    patches: 2  # halves along each axis
    optimiser:
      lr: 0.001  # for the networks
      betas: [0.9, 0.999]  # Adam's own
    strength_rate: 0.001  # for the logarithm of network.strength
    decay: false  # constant rates
    clip: null  # gradients as they are
  inference:
    exhaled_share: 0.105  # one image, from 10,000 of 95,000 readouts
