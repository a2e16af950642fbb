_target_: mocoexp.stages.learned.objectives.SelfSupervised  # from some of a state's readouts, predict the rest
input_share: 0.4  # share of the state's readouts that the network gets
targets: all  # states that are trained on: all, or inhaled
