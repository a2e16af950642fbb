_target_: mocoexp.registration.demons.Demons  # multi-level Demons, one image at a time
levels: 4  # resolutions, each half as fine as the next; none has under 20 voxels on its longest side
iterations: 30  # at each coarse level
finest_iterations: 20  # at the finest level
smoothing: 1.1  # σ of the Gaussian applied to the field after each iteration, in voxels of the level
symmetric: true  # forces from the gradients of both images; false is Thirion's original
least_difference: 0.03  # smaller differences exert no force, as a fraction of bright tissue
