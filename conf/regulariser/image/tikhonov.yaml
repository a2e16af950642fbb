_target_: mocoexp.models.regularisers.norms.Tikhonov  # half the squared magnitude
weight: null  # λ, against a fully sampled scan's data term of 1; null is 0.15, or less in cg_sense if the noise allows
