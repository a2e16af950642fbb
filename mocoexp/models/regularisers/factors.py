"""The penalty that keeps a factored model's rank low."""

from mocoexp.constraints import NonNegative, checked
from mocoexp.models.regularisers.norms import Tikhonov


class FactorPenalty(Tikhonov):
    """Tikhonov's penalty, which a stage with low-rank images puts on their factors, not on them.

    Summed over both factors of a product, it bounds the nuclear norm.
    """

    @checked
    def __init__(self, weight: NonNegative) -> None:
        """Factors have other units than images, so no weight is usual."""
        super().__init__(weight)
