_target_: mocoexp.models.regularisers.smoothness.BendingEnergy  # smooth fields; affine ones are free
weight: 0.2  # γ, against the residual's root mean square
