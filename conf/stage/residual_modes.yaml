# Intensity modes that follow the body's shape, found in one pass over what the fit has left.
_target_: mocoexp.stages.residual_modes.ResidualModesStage
enabled: true  # false leaves the stage out
rank: 10  # the most modes; a large matrix gets fewer, to bound the memory
width: 1.0  # of the Gaussian that links like shapes, in standard deviations of the deformation
most_warps: 100  # in 3D, like time steps share one warp, so that there are about so many
least_size: 0.001  # modes below this share of bright tissue are dropped
