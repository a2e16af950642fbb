# The images of moco_joint, solved for with the motion held.
_target_: mocoexp.stages.joint.images.SubspaceStage
enabled: true  # false leaves the stage out
epochs: 36  # the most passes through the scan at each level
steps: 16  # cheap steps after each pass
resolution: 1.25  # a grid this much finer than the output's keeps the warp from aliasing
weight_power: 0.75  # power of the density weights in the data term
phase_weight: 3.0  # the penalties count departures from the image's slow phase so many times
validation: 0.06  # fraction of the readouts that judges the fit, and is fitted last
regulariser: ${regulariser.image}
rank: ${method.intensity_rank}
weight: ${method.intensity_weight}
motion_rank: 8  # changes of intensity that follow the deformation; 0 tries none
memory_gb: 10.0  # beyond this, the changes of intensity get a coarser grid, with a warning
bins:
  _target_: mocoexp.stages.joint.bins.MotionBins
  tolerance: 0.02  # distance of a time step from its motion bin, voxels of the level; 0 pools none
  noise_fraction: 0.12  # or more, while it changes the image by less than this much of the residual
  max_bins: 300  # however unlike their time steps then are
