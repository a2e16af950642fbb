_target_: mocoexp.models.regularisers.smoothness.TotalVariation  # on the fields' time courses; allows jumps
weight: 1.0e-4  # against the residual's root mean square
rounding: 0.01  # steps below this cost their square; time courses are near 1
