"""Which state of a binned method the body is in at each time.

A schedule is a tensor of integers. Of shape (frames,), it gives each frame one state. Of shape
(frames, readouts a frame), it gives each readout its own; a readout that the method rejected then
holds -1 - s, where s is the state that is shown in its place.
"""

from __future__ import annotations

import torch
from torch import Tensor


def with_rejected(states: Tensor, is_kept: Tensor) -> Tensor:
    """The entries of a schedule, from the states that are shown and which readouts are kept."""
    return torch.where(is_kept, states, -1 - states)


def shown_states(entries: Tensor) -> Tensor:
    """The state that is shown for each of a schedule's entries."""
    return torch.where(entries < 0, -1 - entries, entries)


def entries_at(schedule: Tensor, times: Tensor) -> Tensor:
    """(B,) entries at (B,) times, which are in frames."""
    entries = schedule.flatten()
    return entries[(times * (len(entries) // len(schedule))).long().clamp(0, len(entries) - 1)]


def state_at(schedule: Tensor, times: Tensor) -> Tensor:
    """(B,) states at (B,) times, which are in frames."""
    return shown_states(entries_at(schedule, times))


def mixture(schedule: Tensor, frame: int) -> tuple[Tensor, Tensor]:
    """For each state among a frame's readouts: a time in it, and its share of those readouts."""
    states = shown_states(schedule[frame])
    is_in = (states == states.unique()[:, None]).float()
    return frame + (is_in.argmax(1) + 0.5) / len(states), is_in.mean(1)


def kept_frames(schedule: Tensor) -> Tensor:
    """(frames,) True where the method kept at least half of the frame's readouts."""
    return (schedule >= 0).float().reshape(len(schedule), -1).mean(1) >= 0.5
