# The template of stage.images, solved for with the motion held.
_target_: mocoexp.stages.refine_template.RefineTemplateStage
enabled: true  # false leaves the stage out
epochs: 2  # passes through the time steps
steps: 50  # cheap steps after each pass
damping: 1.5  # multiplies the curvature, which undersampling makes uneven
regulariser: ${..images.regularisers.image}
strength: ${oc.select:..images.strengths.image,1.0}  # multiplies its weight
choose_from: 0.3  # if regulariser.image.weight has this value, held-out readouts choose it; null never does
weight_power: ${..images.weight_power}
phase_weight: ${..images.phase_weight}
sharing:  # of warps, among like time steps
  share_within: ${...images.share_within}
  large_above: ${...images.large_above}
  large_share_within: ${...images.large_share_within}
  most_warps: ${...images.most_warps}
optimiser:
  _target_: torch.optim.Adam
  _partial_: true
  lr: 0.006  # share of bright tissue; it falls to zero over the cheap steps
  betas: [0.8, 0.95]  # a short memory, for so few steps
  eps: 1.0e-12  # far below the gradients
  fused: true  # one pass over the template
