defaults:
  - _self_
  # Methods with proximal steps weigh a penalty in other units, so they have their own λ.
  - optional /regulariser/tv_weight@_here_: ${method}

_target_: mocoexp.models.regularisers.smoothness.TotalVariation  # with strong edges spared
weight: 0.3  # λ; moco_joint takes it in units of the image's noise
rounding: 0.005  # differences below this share of bright tissue cost their square
edge: 0.08  # differences above this share of bright tissue cost their root; null for none
