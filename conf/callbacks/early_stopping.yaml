# Ends a stage once heldout_error stops falling, and keeps its best epoch. Needs dataset.holdout.
early_stopping:
  _target_: mocoexp.tracking.stopping.HeldoutStopping
  stages: null  # names of the stages to watch; null is the method's last, finishing stages apart
  every: 2  # epochs from one check to the next
  patience: 3  # checks in a row without a gain that end the stage
  min_gain: 1.0e-3  # the least fall that counts as a gain, as a share of the error
  readouts: all  # of the held-out ones; validation watches half, and leaves the test half unseen
