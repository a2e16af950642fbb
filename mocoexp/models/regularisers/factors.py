"""The penalty that keeps a factored model's rank low."""

from mocoexp.models.regularisers.norms import Tikhonov


class FactorPenalty(Tikhonov):
    """Tikhonov's penalty, which a stage with low-rank images puts on their factors, not on them.

    Summed over both factors of a product, it bounds the nuclear norm.
    """
