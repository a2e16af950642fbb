_target_: mocoexp.models.unrolled.UnrolledNetwork
_partial_: true
unrolls: 3  # rounds of network and data consistency; 0 is the network alone
width: 16  # channels between the convolutions
layers: 3  # convolutions, each 3 voxels wide
leak: 0.0  # slope of the ReLU below zero
consistency: cg  # cg (conjugate gradients with a learnt weight) or gradient (one step of learnt size)
iterations: 3  # conjugate gradient steps in each unroll
strength: 1.0  # first value of the weight α, against AᴴWA ≈ I, or of the step, in 1 / its largest eigenvalue
start_iterations: 4  # CG-SENSE steps that make the network's input; 0 gives it the gridded image
weight_cap: 1.0  # density weights level off at this many cells of k-space; null leaves them
order: nearest  # of the other states at the input: nearest in depth first, or rolled
mixes: true  # the first unroll corrects a learnt mean of the states, not the target alone
