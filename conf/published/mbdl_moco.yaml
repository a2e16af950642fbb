# @package _global_
# Miller's thesis (2022), section 4.3.
network:
  unrolls: 5  # rounds of network and data consistency
  width: 32  # channels between the convolutions
  start_iterations: 0  # the input is the gridded image
  weight_cap: null  # plain density weights
  iterations: 5  # conjugate gradient steps in each unroll
  strength: 0.0002  # first value of α
  order: rolled  # the target, the more exhaled states, then the more inhaled
  mixes: false  # the first unroll corrects the target alone

registration:
  resolutions: [0.5, 1.0]  # half the matrix, then all of it
  iterations: 30  # passes at half the matrix
  finest_iterations: 5  # and at all of it
  stochastic: true  # one state a step
  control_points: null  # dense at half the matrix
  rank: 0  # blocks alone
  block_shares: [0.25, 0.5, 1.0]  # three scales; the thesis gives no widths
  shared: false  # each component has its own factor across the states
  start_size: 1.0  # Gaussian noise
  weight: 0.0  # no penalty on the fields
  smoothing: 0.0  # plain Adam
  decay: false  # a constant rate
  learning_rate: 0.01  # in hundredths of the longest side

objective:
  targets: inhaled  # only the end of inhalation is trained on

stage:
  navigator:
    even_width: 0.0  # equally many readouts in each
  training:
    epochs: 100  # 2,000 steps
    patches: 2  # halves along each axis
    optimiser:
      lr: 0.001  # for the networks
      betas: [0.9, 0.999]  # Adam's own
    strength_rate: 0.001  # for the logarithm of network.strength
    decay: false  # constant rates
    clip: null  # gradients as they are
  registration:
    level: false  # the states as they are
    reference: 5  # the end of inhalation
  aligned_training:
    epochs: 100  # 2,000 steps
    optimiser:
      lr: 0.001  # for the networks
      betas: [0.9, 0.999]  # Adam's own
    strength_rate: 0.001  # for the logarithm of network.strength
    decay: false  # constant rates
    clip: null  # gradients as they are
