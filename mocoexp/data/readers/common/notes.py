"""What a reader inferred and what it doubts, which the user sees even if reading fails."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from mocoexp.errors import InputError


class Notes(list[str]):
    """Sentences for `Scan.notes`, with those for `Scan.warnings` beside them."""

    def __init__(self) -> None:
        super().__init__()
        self.warnings: list[str] = []

    def warn(self, sentence: str) -> None:
        self.warnings.append(sentence)


@contextmanager
def showing_notes(notes: Sequence[str], warnings: Sequence[str]) -> Iterator[None]:
    """Add the notes and warnings to an `InputError`, below its own message."""
    try:
        yield
    except InputError as error:
        lines = [*notes, *(f"Warning: {warning}" for warning in warnings)]
        if lines:
            error.args = ("\n  ".join([f"{error}\nHow the scan was read up to there:", *lines]),)
        raise
