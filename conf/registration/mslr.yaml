_target_: mocoexp.registration.mslr.MslrRegistration  # all images at once, with MSLR fields
resolutions: [0.25, 0.5, 1.0]  # coarse to fine, as fractions of the images' matrix
iterations: 30  # passes through the images at each resolution
finest_iterations: null  # passes at the last resolution; null is as many
control_points: 32  # of the fields, along the longest side; null is one a voxel at the first resolution
rank: 2  # modes that span the whole grid
block_shares: [0.25, 0.5]  # widths of the rank-1 blocks, one scale each, as fractions of the longest side
shared: true  # false gives each component of a block its own factor across the images
weight: 0.003  # on the fields' total variation, against the mean squared difference
learning_rate: 0.05  # Adam's, in hundredths of the longest side
decay: true  # the rate falls to zero over the second half of each resolution's passes
stochastic: false  # true takes a step for each image, in random order; false, one for each pass
smoothing: 0.5  # length over which steps are smoothed at full resolution, control points; 0 for none
start_size: 0.1  # root mean square of the random spatial factors that the fit starts from
