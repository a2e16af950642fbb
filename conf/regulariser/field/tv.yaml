_target_: mocoexp.models.regularisers.smoothness.TotalVariation  # lets organs slide
weight: 0.1  # γ, against the residual's root mean square
isotropic: true  # false sums absolute differences axis by axis
rounding: 0.01  # strain below this costs its square
edge: null  # strain above this costs its root; null for none
