"""Find the breathing, and sort the readouts by it."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mocoexp.errors import InputError
from mocoexp.gating.binning import (
    bin_readouts,
    breathing_phase,
    split_by_direction,
    states_of_frames,
)
from mocoexp.gating.navigators import (
    Traces,
    belt_traces,
    centre_traces,
    image_traces,
    navigator_delay,
)
from mocoexp.gating.respiration import Respiration, find_respiration, guess_tr_s, no_breathing
from mocoexp.models.breathing import REJECTED, Breathing
from mocoexp.models.storage import Storable
from mocoexp.prepare.settings import require_choice, require_number
from mocoexp.prepare.sizes import Sizes, image_bytes
from mocoexp.stages.base import Stage

log = logging.getLogger(__name__)

LOOP_WIDTH = 0.3  # how far apart inhaling and exhaling tissue are, against a breath's depth


class NavigatorStage(Stage):
    """Gives `breathing`. Nothing is iterated; conf/stage/navigator.yaml explains the arguments."""

    gives = ("breathing",)

    def __init__(
        self,
        source: str = "centre",
        bins: int | Sequence[float] = 5,
        by: str = "loop",
        even_width: float = 0.7,
        band_hz: Sequence[float] = (0.1, 0.8),
        cluster: float = 0.9,
        flip: bool = False,
        remove_delay: bool = True,
        bulk_threshold: float | None = 0.5,
        most_rejected: float = 0.65,
        image_s: float = 0.3,
    ) -> None:
        super().__init__(epochs=1)
        self.source = require_choice("source", source, ("centre", "image", "belt", "time"))
        self.by = require_choice("by", by, ("loop", "amplitude", "phase"))
        self.bins: int | list[float]
        if isinstance(bins, Sequence) and len(bins):
            self.bins = [require_number("bins", share, 1e-6) for share in bins]
        else:
            self.bins = int(require_number("bins", bins, 1, kind=Integral))
        if not isinstance(band_hz, Sequence) or len(band_hz) != 2:
            raise InputError(f"band_hz must be [lowest, highest] in Hz, not {band_hz!r}.")
        low = require_number("band_hz", band_hz[0], 1e-3)
        self.band_hz = (low, require_number("The upper end of band_hz", band_hz[1], 1.5 * low))
        self.even_width = require_number("even_width", even_width, 0, 1)
        self.cluster = require_number("cluster", cluster, 0, 0.999)
        self.flip = flip
        self.remove_delay = remove_delay
        self.bulk_threshold = bulk_threshold and require_number("bulk_threshold", bulk_threshold, 0)
        self.most_rejected = require_number("most_rejected", most_rejected, 0, 0.95)
        self.image_s = require_number("image_s", image_s, 1e-3)

    def build(self, inputs: Mapping[str, Any]) -> None:
        data = self.data
        if data.states is not None:
            log.info("The scan was saved binned, so its own bins are the states.")
            saved = data.states.long()
            self.breathing = Breathing(saved.float(), saved, torch.arange(data.n_frames))
            return
        if self.source == "time":
            ramp = np.linspace(0, 1, data.n_readouts)
            found = Respiration(ramp, np.array([0.0, data.n_readouts]), ramp >= 0)
        else:
            found = self._respiration()
        by = self.by if self.source != "time" and len(found.exhales) else "amplitude"
        states, points = self._bin(found, by)
        self.breathing = Breathing(
            torch.from_numpy(found.signal).float(),
            torch.from_numpy(states),
            torch.from_numpy(states_of_frames(points, states, data.n_frames)),
            is_cyclic=by != "amplitude",
        )
        log.info("Readouts in each state: %s.", np.bincount(states[states != REJECTED]).tolist())

    def training_step(self, batch: Tensor, index: int) -> None:
        """The work is done by `build`."""

    def footprint(self, sizes: Sizes) -> float:
        return 4 * image_bytes(sizes.matrix)

    def outputs(self) -> dict[str, Storable]:
        return {"breathing": self.breathing}

    def curves(self) -> dict[str, dict[str, Tensor]]:
        step = -(-self.data.n_readouts // 5000)
        signal, states = self.breathing.signal[::step], self.breathing.state_of_readout[::step]
        return {
            "Breathing signal and its bins": {
                "rejected" if state == REJECTED else f"state {state}": signal.where(
                    states == state, math.nan
                )
                for state in states.unique().tolist()
            }
        }

    def _bin(self, found: Respiration, by: str) -> tuple[np.ndarray, np.ndarray]:
        """Each readout's state, and its place on the line or loop that the states divide."""
        is_kept = self._kept(found.is_still)
        if by == "phase":
            # Half a bin's turn puts the end of exhalation in the middle of state 0.
            first = 1 / self.bins if isinstance(self.bins, int) else self.bins[0] / sum(self.bins)
            phase = (breathing_phase(found.exhales, len(is_kept)) + first / 2) % 1
            states = bin_readouts(phase, is_kept, self.bins, self.even_width)
            return states, np.exp(2j * np.pi * phase)
        states = bin_readouts(found.signal, is_kept, self.bins, self.even_width)
        if by == "amplitude":
            return states, found.signal
        slope = np.gradient(found.signal)
        across = LOOP_WIDTH * slope * found.signal.std() / slope.std()
        return split_by_direction(states, slope > 0), found.signal + 1j * across

    def _respiration(self) -> Respiration:
        data = self.data
        traces = belt_traces(data) if self.source == "belt" else None
        tr_s = data.tr_s
        if tr_s is None:
            tr_s = guess_tr_s(traces or centre_traces(data))
            log.info("dataset.tr_s is unknown, so the strongest rhythm is taken for breathing.")
        traces = traces or self._kspace_traces(tr_s)
        threshold = None if self.source == "belt" else self.bulk_threshold or None
        found = find_respiration(
            traces, data.n_readouts, tr_s, self.band_hz, self.cluster, self.flip, threshold
        )
        if not self.remove_delay:
            return found
        delay = navigator_delay(data, found.signal, found.is_still)
        log.info("The navigator trailed the images' motion by %.2f s.", delay * tr_s)
        return found.advanced(delay)

    def _kspace_traces(self, tr_s: float) -> Traces:
        if self.source == "centre":
            return centre_traces(self.data)
        n_readouts = max(2, round(self.image_s / tr_s))
        if 2 * n_readouts > self.data.n_readouts:
            raise no_breathing("it is shorter than two of the navigator's images")
        return image_traces(self.data, n_readouts)

    def _kept(self, is_still: np.ndarray) -> np.ndarray:
        moved = 1 - is_still.mean()
        if moved > self.most_rejected:
            log.warning(
                "Bulk motion affects %.0f%% of the scan, too much to reject (most_rejected), so "
                "the images will be blurred. A time-resolved method suits it better.",
                100 * moved,
            )
            return np.ones_like(is_still)
        if moved > 0:
            log.info("Bulk motion: %.0f%% of the readouts are rejected.", 100 * moved)
        return is_still
