"""A navigator's sorting as the schedule that a binned method's result carries."""

from __future__ import annotations

import torch
from torch import Tensor

from mocoexp.models.breathing import REJECTED, Breathing
from mocoexp.models.schedule import with_rejected
from mocoexp.prepare.acquisition import Acquisition


def schedule_of(breathing: Breathing, data: Acquisition) -> Tensor:
    """Each readout's own state; a rejected one is shown in the state of its frame.

    A scan that was saved in bins has lost its time order, and each frame is one bin.
    """
    of_frames = breathing.state_of_frame.cpu()
    if data.states is not None:
        return of_frames
    states = _by_frame(breathing.state_of_readout, data)
    is_kept = states != REJECTED
    return with_rejected(torch.where(is_kept, states, of_frames[:, None]), is_kept)


def gated_schedule(gates: Tensor, data: Acquisition) -> Tensor:
    """The schedule of one image that was fitted with (readouts,) weights, where 0 rejects."""
    if data.states is not None:
        return torch.zeros(data.n_frames, dtype=torch.long)
    is_kept = _by_frame(gates, data) > 0
    return with_rejected(torch.zeros_like(is_kept, dtype=torch.long), is_kept)


def _by_frame(values: Tensor, data: Acquisition) -> Tensor:
    """(frames, readouts of the longest frame). A shorter frame has its middle readout twice."""
    edges = data.step_edges()
    lengths = edges.diff()[:, None]
    width = int(lengths.max())
    return values.cpu()[edges[:-1, None] + (2 * torch.arange(width) + 1) * lengths // (2 * width)]
