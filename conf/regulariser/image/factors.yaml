_target_: mocoexp.models.regularisers.factors.FactorPenalty  # the squared norms of both factors
weight: 1.0e-8  # λ, for data scaled as Extreme MRI scales it
