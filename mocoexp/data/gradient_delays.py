"""Where samples lie when the gradients lag behind the receiver."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np


def delayed(trajectory: np.ndarray, delays: Sequence[float] | np.ndarray) -> np.ndarray:
    """The (readouts, samples, D) trajectory with axis i late by `delays[i]` samples.

    Each component follows its own path, by cubic interpolation. A readout that starts at the
    centre of k-space waits there for its gradient; any other is already under way.
    A symmetric (D, D) matrix gives the delays of gradient coils that are oblique to the axes; the
    trajectory must then have one unit on all axes.
    """
    if np.ndim(delays) == 2:
        if not np.triu(delays, 1).any():
            return delayed(trajectory, np.diagonal(delays))
        # What stays fixed during a readout, such as a partition, is no part of its path.
        fixed = trajectory[:, :1] * ~travels(trajectory)[:, None]
        lags, coils = np.linalg.eigh(np.asarray(delays, trajectory.dtype))
        return delayed((trajectory - fixed) @ coils, lags) @ coils.T + fixed
    late = trajectory.copy()
    n_samples = trajectory.shape[1]
    if n_samples < 4:
        return late
    waits = starts_at_centre(trajectory)
    for axis in np.flatnonzero(delays):
        path, times = trajectory[..., axis], np.arange(n_samples) - delays[int(axis)]
        inside = times.clip(0, n_samples - 1)
        first = (inside.astype(int) - 1).clip(0, n_samples - 4)
        values = np.zeros_like(path)
        for tap in range(4):
            lagrange = [(inside - first - node) / (tap - node) for node in range(4) if node != tap]
            values += path[:, first + tap] * np.prod(lagrange, 0).astype(path.dtype)
        values += (path[:, -1:] - path[:, -2:-1]) * (times - inside).clip(0)
        values += (path[:, 1:2] - path[:, :1]) * ~waits[:, None] * times.clip(None, 0)
        late[..., axis] = values
    return late


def starts_at_centre(trajectory: np.ndarray) -> np.ndarray:
    """(readouts,): whether the first sample is at 0 along every axis that the readout travels."""
    first_steps = np.abs(trajectory[:, 1:4] - trajectory[:, :1]).max((1, 2))
    return np.linalg.norm(trajectory[:, 0] * travels(trajectory), axis=-1) <= 0.02 * first_steps


def travels(trajectory: np.ndarray) -> np.ndarray:
    """(readouts, D): whether a coordinate changes during a readout."""
    stations = trajectory[:, [-1, trajectory.shape[1] // 2, trajectory.shape[1] // 3]]
    return np.abs(stations - trajectory[:, :1]).max(1) > 1e-4


def readout_directions(trajectory: np.ndarray) -> np.ndarray:
    """(readouts, D): the unit vector along which each readout leaves the centre of k-space."""
    nearest = np.square(trajectory).sum(-1).argmin(1).clip(0, max(trajectory.shape[1] - 2, 0))
    rows, onward = np.arange(len(trajectory)), np.minimum(nearest + 3, trajectory.shape[1] - 1)
    steps = trajectory[rows, onward] - trajectory[rows, nearest]
    return steps / np.linalg.norm(steps, axis=-1, keepdims=True).clip(1e-12)
