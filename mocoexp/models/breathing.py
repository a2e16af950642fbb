"""What a navigator found: the breathing signal, and the state of each readout and frame."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from mocoexp.models.storage import Storable

REJECTED = -1


class Breathing(Storable, kind="breathing"):
    """Readouts sorted into states. State 0 is the end of exhalation, and no state is empty.

    With H bins of the heartbeat too, breathing state b at heart phase h is state b H + h.

    signal: (readouts,), larger when breathed in.
    state_of_readout: (readouts,) integers; -1 for a rejected readout.
    state_of_frame: (frames,) the state whose image stands for each frame.
    is_cyclic: the states are phases of a breath, so the last is followed by the first.
    """

    signal: Tensor
    state_of_readout: Tensor
    state_of_frame: Tensor

    def __init__(
        self,
        signal: Tensor,
        state_of_readout: Tensor,
        state_of_frame: Tensor,
        is_cyclic: bool = False,
    ) -> None:
        super().__init__()
        self.register_buffer("signal", signal)
        self.register_buffer("state_of_readout", state_of_readout)
        self.register_buffer("state_of_frame", state_of_frame)
        self.is_cyclic = is_cyclic
        self.n_states = int(state_of_readout.max()) + 1

    def settings(self) -> dict[str, Any]:
        names = ("signal", "state_of_readout", "state_of_frame", "is_cyclic")
        return {name: getattr(self, name) for name in names}

    def readouts_of(self, state: int) -> Tensor:
        """The numbers of a state's readouts, for `Acquisition.readouts`."""
        return (self.state_of_readout == state).nonzero()[:, 0].cpu()

    def memberships(self) -> Tensor:
        """(states, readouts): 1 where a readout is in a state, for `Acquisition.gridded`."""
        return (self.state_of_readout.cpu() == torch.arange(self.n_states)[:, None]).float()

    def soft_gates(self, share: float, decay: float) -> Tensor:
        """(readouts,) weights: 1 for the `share` most exhaled, then exp(-decay x the excess).

        The excess is in robust standard deviations of the signal. Rejected readouts get 0.
        """
        signal, is_kept = self.signal.cpu(), self.state_of_readout.cpu() != REJECTED
        kept = signal[is_kept]
        spread = 1.4826 * (kept - kept.median()).abs().median()
        excess = (signal - kept.quantile(share)).clamp(min=0) / spread.clamp(min=1e-6)
        return torch.exp(-decay * excess) * is_kept
