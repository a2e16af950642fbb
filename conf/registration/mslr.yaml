_target_: mocoexp.registration.mslr.MslrRegistration  # all images at once, with MSLR fields
resolutions: [0.25, 0.5, 1.0]  # coarse to fine, as shares of the images' matrix
iterations: 30  # Adam steps at each resolution
control_points: 32  # of the fields, along the longest side
rank: 2  # modes that span the whole grid
block_shares: [0.5]  # widths of the rank-1 blocks, as shares of the longest side
weight: 0.003  # on the fields' total variation, against the mean squared difference
learning_rate: 0.05  # in hundredths of the longest side
