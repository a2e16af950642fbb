# Event files in the run's folder. View them with: tensorboard --logdir outputs
_target_: mocoexp.tracking.tensorboard.TensorBoardTracker
