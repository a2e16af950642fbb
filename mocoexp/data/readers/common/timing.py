"""The time from one readout to the next, from readouts' own times."""

from __future__ import annotations

import numpy as np

PAUSE_S = 0.5


def mean_interval(times_s: np.ndarray, notes: list[str]) -> float | None:
    """The mean step of sorted times, with a warning if the scan paused."""
    steps = np.diff(times_s)
    if not steps.any():
        return None
    if steps.max() > max(PAUSE_S, 20 * np.median(steps[steps > 0])):
        notes.append(
            f"Warning: the scan pauses for up to {steps.max():.3g} s. Frames hold equal numbers of "
            "readouts, so their times are not even (dataset.tr_s)."
        )
    return float(steps.mean())
