_target_: mocoexp.models.regularisers.smoothness.SquaredDifferences  # on the fields' time courses
weight: 1.0e-4  # against the residual's root mean square
order: 2  # 1 penalises speed, 2 acceleration
