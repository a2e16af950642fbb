"""What the body does over time: breaths, heartbeats, bulk moves and contrast uptake."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

BULK_MOVE_S = 0.8
# Tissue to its delay and time to peak, as fractions of the scan, and its added signal at the peak.
UPTAKE = {
    "right_blood": (0.15, 0.1, 0.8),
    "lung": (0.2, 0.12, 0.07),
    "left_blood": (0.26, 0.12, 0.7),
    "spleen": (0.32, 0.22, 0.35),
    "myocardium": (0.33, 0.25, 0.15),
    "liver": (0.4, 0.45, 0.25),
}
FIRST_ARRIVAL = min(delay for delay, _, _ in UPTAKE.values())


@dataclass(frozen=True)
class Physiology:
    """breath_starts_s: when each breath begins, and the last one ends.

    breath_depths, baselines: per breath, in units of an ordinary breath.
    move_times_s: the middle of each bulk move.
    poses: (moves + 1, 6), a shift in mm and a rotation vector in radians, along (z, y, x).
    """

    duration_s: float
    breath_starts_s: np.ndarray
    breath_depths: np.ndarray
    baselines: np.ndarray
    move_times_s: np.ndarray
    poses: np.ndarray
    heart_hz: float

    @classmethod
    def draw(
        cls, random: np.random.Generator, duration_s: float, irregularity: float, bulk_moves: int
    ) -> Physiology:
        breaths, moves = random.spawn(2)
        period_s, heart_hz = random.uniform(3.4, 4.6), random.uniform(1.0, 1.35)
        draws = breaths.uniform(-1, 1, (int(duration_s) + 4, 3)).T * irregularity
        periods = period_s * np.exp(0.35 * draws[0])
        starts = np.cumsum(periods) - periods[0] - random.uniform(0.1, 0.9) * periods[0]
        move_slots = np.arange(bulk_moves) + 1 + moves.uniform(-0.25, 0.25, bulk_moves)
        poses = np.zeros((bulk_moves + 1, 6))
        for move in range(1, bulk_moves + 1):
            # Each pose lies across the first from the one before: a clear move that stays in view.
            signs = -np.sign(poses[move - 1]) if move > 1 else moves.choice([-1, 1], 6)
            poses[move] = signs * moves.uniform(0.3, 1, 6) * (6, 4, 7, 0.03, 0.04, 0.015)
        move_times_s = move_slots * duration_s / (bulk_moves + 1)
        depths, baselines = np.exp(0.5 * draws[1]), 0.15 * draws[2]
        return cls(duration_s, starts, depths, baselines, move_times_s, poses, heart_hz)

    def breathing(self, time_s: np.ndarray | float) -> np.ndarray:
        """0 when breathed out and 1 at the top of an ordinary breath."""
        count = np.interp(time_s, self.breath_starts_s, np.arange(len(self.breath_starts_s)))
        breath = count.astype(int)
        # The powers make breathing in the quicker half, and add a rest after breathing out.
        shape = np.abs(np.sin(np.pi * (count - breath) ** 0.85)) ** 2.6
        baseline = np.interp(time_s, self.breath_starts_s, self.baselines)
        return baseline + self.breath_depths[breath] * shape

    def contraction(self, time_s: float) -> float:
        """0 in diastole and 1 at the end of systole."""
        phase = time_s * self.heart_hz % 1
        return float(np.sin(np.pi * min(phase / 0.8, 1)) ** 2)

    def pose(self, time_s: float) -> np.ndarray:
        progress = ((time_s - self.move_times_s) / BULK_MOVE_S + 0.5).clip(0, 1)
        return (progress**2 * (3 - 2 * progress)) @ np.diff(self.poses, axis=0)

    def enhancement(self, tissue: str, time_s: float) -> float:
        """The signal that contrast adds: a first pass, then a plateau."""
        delay, rise, peak = UPTAKE[tissue]
        since = max(time_s / self.duration_s - delay, 0) / rise
        plateau = 1 - np.exp(-(since**2))
        return float(peak * (0.8 * self.first_pass(time_s, delay, rise) + 0.3 * plateau))

    def first_pass(self, time_s: float, delay: float, rise: float) -> float:
        """A gamma variate that peaks at 1; delay and rise are fractions of the scan."""
        since = max(time_s / self.duration_s - delay, 0) / rise
        return float(since**3 * np.exp(3 * (1 - since)))
