"""The method that a warning may advise."""

from __future__ import annotations

ROBUST_METHOD = "moco_joint"


def other_method(running: str) -> str:
    """A sentence to end a warning with; empty if the run has that method already."""
    return "" if running == ROBUST_METHOD else f" Or use method={ROBUST_METHOD}."
