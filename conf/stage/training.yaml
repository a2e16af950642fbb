_target_: mocoexp.stages.learned.training.TrainingStage
network: ${network}
objective: ${objective}  # objective=supervised or self_supervised
scans: ${training}  # training=own, files or phantoms
weights: ${weights}
navigator: ${stage.navigator}  # sorts the listed scans
preparation: ${prepare}  # of the listed scans
registration: null  # a registration stage, to train on aligned states
phases: 1  # states that the first unroll sees; null is all that the first training scan has
patches: null  # along each axis, one count or a list; null chooses by size, 0 is plain back-propagation
epochs: 10  # each draws steps_per_epoch examples
steps_per_epoch: 20  # examples in an epoch; with N processes, each step averages N of them
optimiser:
  _target_: torch.optim.Adam
  _partial_: true
  lr: 0.005  # for the networks
  betas: [0.9, 0.99]  # decay of Adam's two means
strength_rate: 0.03  # learning rate for the logarithm of network.strength
decay: true  # rates rise over the first 5% of the steps, and fall to zero over the second half
clip: 0.1  # longest gradient allowed; null allows any
