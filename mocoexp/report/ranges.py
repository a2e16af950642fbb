"""Whether a best run lies at an end of the range that was swept, where a better one may be near."""

from __future__ import annotations

import statistics
from collections.abc import Iterable, Sequence
from typing import Any

from mocoexp.report.runs import Run


def ends_of(best: Run, trials: Sequence[Run], keys: Iterable[str]) -> dict[str, str]:
    """The keys of which `best` has the `lowest` or the `highest` value among `trials`.

    Only numbers and lists of them, such as block widths, have an order; a list counts by its mean.
    Zero is no end, as a weight or a count can go no lower.
    """
    ends = {}
    for key in keys:
        sizes = {size for run in trials if (size := _size(run.settings.get(key))) is not None}
        own = _size(best.settings.get(key))
        if len(sizes) > 1 and own and own in (min(sizes), max(sizes)):
            ends[key] = "lowest" if own == min(sizes) else "highest"
    return ends


def untuned(
    method: str, findings: Sequence[str], cure: str = "Extend the range at that end."
) -> str:
    """The sentence for a method, from phrases such as `the lowest KEY that was tried`."""
    return f"{method} may not be tuned: it does best with {', and '.join(findings)}. {cure}"


def _size(value: Any) -> float | None:
    numbers = value if isinstance(value, list) else [value]
    is_numeric = bool(numbers) and all(type(number) in (int, float) for number in numbers)
    return statistics.fmean(numbers) if is_numeric else None
