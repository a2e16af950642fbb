"""How a scan's readouts are divided into frames, or into any other equal stretches of time.

Every readout lies in one frame, so frames may differ in length by one readout.
"""

from __future__ import annotations

import numpy as np


def frame_edges(n_readouts: int, n_frames: int) -> np.ndarray:
    """(frames + 1,): frame f holds the readouts from edges[f] up to edges[f + 1]."""
    return np.arange(n_frames + 1) * n_readouts // n_frames


def frame_means(trace: np.ndarray, n_frames: int) -> np.ndarray:
    """The mean of a (readouts,) trace over each frame."""
    edges = frame_edges(len(trace), n_frames)
    return np.add.reduceat(trace, edges[:-1], dtype=np.result_type(trace, 1.0)) / np.diff(edges)
