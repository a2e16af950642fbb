"""Find the breathing, and perhaps the heartbeat, and sort the readouts by them."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

import numpy as np
import torch
from torch import Tensor

from mocoexp.constraints import Count, Length, NonNegative, Positive, Range, Share, checked
from mocoexp.errors import InputError
from mocoexp.gating.binning import (
    bin_readouts,
    cycle_phase,
    split_by_direction,
    states_of_frames,
)
from mocoexp.gating.heartbeat import (
    no_heartbeat,
    regular_beats,
    triggers_of_navigator,
    triggers_of_trace,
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
from mocoexp.prepare.sizes import Sizes, image_bytes
from mocoexp.stages.base import Stage

log = logging.getLogger(__name__)

LOOP_WIDTH = 0.3  # how far apart inhaling and exhaling tissue are, against a breath's depth
LONGEST_INTERVAL_S = 0.7  # about six points in a breath
MOST_IRREGULAR = 0.3  # share of the scan in beats of unusual length that passes without a warning

Band = Annotated[Sequence[Positive], Length(2, 2)]


class NavigatorStage(Stage):
    """Gives `breathing`. Nothing is iterated; conf/stage/navigator.yaml explains the arguments."""

    gives = ("breathing",)

    @checked
    def __init__(
        self,
        source: Literal["centre", "image", "belt", "time"] = "centre",
        bins: Count | Annotated[Sequence[Positive], Length(1)] = 5,
        by: Literal["loop", "amplitude", "phase"] = "loop",
        even_width: Share = 0.7,
        band_hz: Band = (0.1, 0.8),
        cluster: Annotated[float, Range(0, 0.999)] = 0.9,
        flip: bool = False,
        remove_delay: bool = True,
        bulk_threshold: NonNegative | None = 0.5,
        most_rejected: Annotated[float, Range(0, 0.95)] = 0.65,
        image_s: Positive = 0.3,
        heart_bins: Count = 1,
        heart_source: Literal["auto", "ecg", "centre"] = "auto",
        heart_band_hz: Band = (0.7, 3.0),
        heart_tolerance: Positive = 0.3,
    ) -> None:
        super().__init__(epochs=1)
        for key, (low, high) in (("band_hz", band_hz), ("heart_band_hz", heart_band_hz)):
            if high < 1.5 * low:
                raise InputError(f"{key} must end at 1.5 times its start or more, not {low, high}.")
        self.source, self.by, self.bins, self.even_width = source, by, bins, even_width
        self.band_hz, self.cluster, self.flip = band_hz, cluster, flip
        self.remove_delay, self.image_s = remove_delay, image_s
        self.bulk_threshold, self.most_rejected = bulk_threshold, most_rejected
        self.heart_bins, self.heart_source = heart_bins, heart_source
        self.heart_band_hz, self.heart_tolerance = heart_band_hz, heart_tolerance
        self.doubts: list[str] = []

    def ignored_keys(self, given: set[str]) -> dict[str, str]:
        ignored = {} if self.source == "image" else {"image_s": "it acts only with source=image"}
        if self.source == "time":
            keys = ("by", "band_hz", "cluster", "flip", "remove_delay", "bulk_threshold")
            ignored |= dict.fromkeys((*keys, "most_rejected"), "source=time looks for no breathing")
        if self.heart_bins == 1:
            keys = ("heart_source", "heart_band_hz", "heart_tolerance")  # type: ignore[assignment]
            ignored |= dict.fromkeys(keys, "it acts only with heart_bins above 1")
        return ignored

    def build(self, inputs: Mapping[str, Any]) -> None:
        data = self.data
        if data.states is not None:
            if self.heart_bins > 1:
                raise no_heartbeat("it was saved in bins, and has lost its time order")
            log.info("The scan was saved binned, so its own bins are the states.")
            saved = data.states.long()
            self.breathing = Breathing(saved.float(), saved, torch.arange(data.n_frames))
            return
        found, is_breath = self._breaths()
        by = self.by if is_breath and len(found.exhales) else "amplitude"
        states, points = self._bin(found, by)
        of_frames, is_cyclic = states_of_frames(points, states, data.n_frames), by != "amplitude"
        if self.heart_bins > 1:
            is_cyclic |= states.max() == 0
            triggers = self._triggers(found.signal if is_breath else None)
            states, of_frames = self._split_by_heartbeat(states, of_frames, triggers)
        self.breathing = Breathing(
            torch.from_numpy(found.signal).float(),
            torch.from_numpy(states),
            torch.from_numpy(of_frames),
            bool(is_cyclic),
        )
        log.info("Readouts in each state: %s.", np.bincount(states[states != REJECTED]).tolist())

    def footprint(self, sizes: Sizes) -> float:
        return 4 * image_bytes(sizes.matrix)

    def outputs(self) -> dict[str, Storable]:
        return {"breathing": self.breathing}

    def warnings(self) -> list[str]:
        return self.doubts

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

    def _breaths(self) -> tuple[Respiration, bool]:
        """What to bin by, and whether it is breathing rather than the clock."""
        ramp = np.linspace(0, 1, self.data.n_readouts)
        clock = Respiration(ramp, np.array([0.0, self.data.n_readouts]), ramp >= 0)
        if self.source == "time":
            return clock, False
        try:
            return self._respiration(), True
        except InputError:
            if self.bins != 1 or self.heart_bins == 1:
                raise
            log.info("No breathing was found, which suits a scan in one held breath.")
            return clock, False

    def _triggers(self, breath: np.ndarray | None) -> np.ndarray:
        data = self.data
        if data.ecg_s is not None and self.heart_source != "centre":
            return triggers_of_trace(data.ecg_s.numpy())
        if self.heart_source == "ecg":
            raise no_heartbeat("it has no ECG or pulse trace, which heart_source=ecg asks for")
        if data.tr_s is None:
            raise no_heartbeat("the time between its readouts is unknown")
        triggers = triggers_of_navigator(centre_traces(data), data.tr_s, self.heart_band_hz, breath)
        per_minute = 60 / (data.tr_s * np.median(np.diff(triggers)))
        log.info("The centre of k-space shows %.0f heartbeats a minute.", per_minute)
        return triggers

    def _split_by_heartbeat(
        self, states: np.ndarray, of_frames: np.ndarray, triggers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Breathing state b and heart phase h become the state b * heart_bins + h."""
        n_bins, phase = self.heart_bins, cycle_phase(triggers, len(states))
        is_regular = regular_beats(triggers, len(states), self.heart_tolerance)
        if (irregular := 1 - is_regular.mean()) > MOST_IRREGULAR:
            self.doubts.append(
                f"{irregular:.0%} of the readouts lie in heartbeats of unusual length, and were "
                "left out. The rhythm may be irregular, or triggers were missed. Check the trace, "
                "or use a time-resolved method."
            )
        of_heart = (phase * n_bins).astype(int).clip(max=n_bins - 1)
        both = np.where(is_regular & (states != REJECTED), states * n_bins + of_heart, REJECTED)
        if len(np.unique(both[both != REJECTED])) < (wanted := (states.max() + 1) * n_bins):
            raise InputError(
                f"The scan is too short to fill {wanted} states of breath and heartbeat. "
                "Lower stage.navigator.bins or stage.navigator.heart_bins."
            )
        in_frames = states_of_frames(np.exp(2j * np.pi * phase), of_heart, len(of_frames))
        return both, of_frames * n_bins + in_frames

    def _bin(self, found: Respiration, by: str) -> tuple[np.ndarray, np.ndarray]:
        """Each readout's state, and its place on the line or loop that the states divide."""
        is_kept = self._kept(found.is_still)
        if by == "phase":
            # Half a bin's turn puts the end of exhalation in the middle of state 0.
            first = 1 / self.bins if isinstance(self.bins, int) else self.bins[0] / sum(self.bins)
            phase = (cycle_phase(found.exhales, len(is_kept)) + first / 2) % 1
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
        if (interval_s := tr_s * (traces.readouts[1] - traces.readouts[0])) > LONGEST_INTERVAL_S:
            self.doubts.append(
                f"The navigator has a point only every {interval_s:.2g} s, which is too seldom to "
                "follow a breath, so readouts may be in the wrong bins. This order of readouts "
                "rarely returns to the centre of k-space. Use stage.navigator.source=belt, or "
                "method=moco_joint, which needs no navigator."
            )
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
            self.doubts.append(
                f"Bulk motion affects {moved:.0%} of the scan, which is too much to leave out "
                "(stage.navigator.most_rejected), so the images are blurred. The subject moved "
                "more than once. A time-resolved method such as moco_joint suits this scan better."
            )
            return np.ones_like(is_still)
        if moved > 0:
            log.info("Bulk motion: %.0f%% of the readouts are rejected.", 100 * moved)
        return is_still
