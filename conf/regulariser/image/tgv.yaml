_target_: mocoexp.models.regularisers.tgv.GeneralisedVariation  # keeps edges and ramps
weight: 0.002  # λ on the first-order term, as a share of bright tissue
ratio: 2.0  # weight of the second-order term, as a multiple of λ
iterations: 8  # primal-dual steps in each proximal step
