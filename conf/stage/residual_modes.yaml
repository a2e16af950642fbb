# Intensity modes that follow the body's shape, found in one pass over what the fit has left.
_target_: mocoexp.stages.residual_modes.ResidualModesStage
enabled: true  # false leaves the stage out
rank: 10  # the most modes; a large matrix gets fewer, to bound the memory
width: 1.0  # of the Gaussian that links like shapes, in standard deviations of the deformation
sharing:  # of warps, among like time steps
  share_within: ${...images.share_within}
  large_above: ${...images.large_above}
  large_share_within: ${...images.large_share_within}
  most_warps: ${...images.most_warps}
least_size: 0.001  # modes below this share of bright tissue are dropped
