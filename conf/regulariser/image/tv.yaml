defaults:
  - _self_
  # Methods with proximal steps weigh a penalty in other units, so they have their own λ.
  - optional /regulariser/tv_weight@_here_: ${method}

_target_: mocoexp.models.regularisers.smoothness.TotalVariation  # keeps edges, flattens noise
weight: 0.3  # λ, in units of the residual's root mean square
isotropic: true  # false sums absolute differences axis by axis
rounding: 0.005  # differences below this share of bright tissue cost their square
edge: null  # differences above this share of bright tissue cost their root; null for none
