_target_: mocoexp.models.regularisers.norms.Tikhonov  # half the squared magnitude
weight: 0.15  # λ, against a fully sampled scan's data term of 1
