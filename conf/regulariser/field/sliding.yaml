_target_: mocoexp.models.regularisers.smoothness.Sliding  # total variation, and smooth stretching
weight: 0.025  # γ, against the residual's root mean square
stiffness: 600.0  # weight of the stretching term against the total variation; 0 leaves it out
rounding: 0.01  # strain below this costs its square
edge: 0.05  # strain above this costs its root, so that sliding stays sharp; null for none
