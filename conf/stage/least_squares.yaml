_target_: mocoexp.stages.least_squares.LeastSquaresStage
regulariser: ${regulariser.image}  # must be tikhonov
epochs: 10  # conjugate gradient steps
