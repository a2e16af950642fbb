"""Sorting readouts into states by the depth or the phase of breathing, or by the heart's phase."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mocoexp.data.framing import frame_means
from mocoexp.models.breathing import REJECTED


def cycle_phase(starts: np.ndarray, n_readouts: int) -> np.ndarray:
    """(readouts,) from 0 to 1 between the starts of cycles; the first and last are extended."""
    period = float(np.median(np.diff(starts))) if len(starts) > 1 else n_readouts
    knots = np.concatenate([[starts[0] - n_readouts], starts, [starts[-1] + n_readouts]])
    beyond = n_readouts / period
    counts = np.concatenate([[-beyond], np.arange(len(starts)), [len(starts) - 1 + beyond]])
    return np.interp(np.arange(n_readouts), knots, counts) % 1


def bin_readouts(
    position: np.ndarray, is_kept: np.ndarray, bins: int | Sequence[float], even_width: float
) -> np.ndarray:
    """(readouts,) states that rise with `position`, none of them empty; -1 where not kept.

    bins: their number, or the share of the readouts in each.
    even_width: from 0, which keeps those shares, to 1, which makes the bins equally wide.
    """
    kept = position[is_kept]
    shares = np.ones(bins) if isinstance(bins, int) else np.array(bins, float)
    by_count = np.quantile(kept, np.cumsum(shares)[:-1] / shares.sum())
    lowest, highest = np.quantile(kept, [0.02, 0.98])
    by_width = np.linspace(lowest, highest, len(shares) + 1)[1:-1]
    states = np.full(len(position), REJECTED)
    edges = (1 - even_width) * by_count + even_width * by_width
    states[is_kept] = np.unique(np.searchsorted(edges, kept), return_inverse=True)[1]
    return states


def split_by_direction(states: np.ndarray, is_inhaling: np.ndarray) -> np.ndarray:
    """Halve each amplitude state but the first and last. The new states run round the breath."""
    is_kept, deepest = states != REJECTED, states.max()
    around = np.where(is_inhaling | (states == 0), states, 2 * deepest - states)
    around[is_kept] = np.unique(around[is_kept], return_inverse=True)[1]
    return np.where(is_kept, around, REJECTED)


def states_of_frames(points: np.ndarray, states: np.ndarray, n_frames: int) -> np.ndarray:
    """(frames,): the state whose mean is nearest to each frame's, rejected or not.

    points: (readouts,) where each readout lies on a line or, if complex, on a loop.
    """
    of_states = np.array([points[states == state].mean() for state in range(states.max() + 1)])
    return np.abs(frame_means(points, n_frames)[:, None] - of_states).argmin(1)
