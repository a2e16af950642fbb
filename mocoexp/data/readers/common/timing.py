"""The time from one readout to the next, from readouts' own times."""

from __future__ import annotations

import numpy as np

from mocoexp.data.readers.common.notes import Notes

PAUSE_S = 0.5


def mean_interval(times_s: np.ndarray, notes: Notes) -> float | None:
    """The mean step of sorted times, with a warning if the scan paused."""
    steps = np.diff(times_s)
    if not steps.any():
        return None
    if steps.max() > max(PAUSE_S, 20 * np.median(steps[steps > 0])):
        notes.warn(
            f"The scan pauses for up to {steps.max():.3g} s, as a triggered one does. Frames hold "
            "equal numbers of readouts, so their times are not even. Choose dataset.frames so "
            "that frames end at the pauses."
        )
    return float(steps.mean())
