"""Image measures that need no truth: apparent SNR, edge sharpness and flicker."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping

import numpy as np
from scipy import ndimage, optimize, special

from mocoexp.analysis.regions import Box

# Regions with a job of their own, which are no tissue.
NOT_TISSUE = ("background", "diaphragm")


def noise_level(magnitude: np.ndarray, body: np.ndarray, background: Box | None) -> float:
    """The standard deviation in the background box, or else well outside the body; 0 if neither."""
    if background is None:
        outside = magnitude[~ndimage.maximum_filter(body, 5)]
    else:
        outside = magnitude[background]
    return float(outside.std(ddof=1)) if outside.size > 3 else 0.0


def apparent_snr(magnitude: np.ndarray, boxes: Mapping[str, Box], noise: float) -> dict[str, float]:
    """`asnr_NAME` for each tissue, and `cnr_NAME`, its contrast with the airway if given."""
    ratios = {
        name: float(magnitude[box].mean()) / noise
        for name, box in boxes.items()
        if name not in NOT_TISSUE
    }
    figures = {f"asnr_{name}": ratio for name, ratio in ratios.items()}
    if (airway := ratios.pop("airway", None)) is not None:
        figures |= {f"cnr_{name}": ratio - airway for name, ratio in ratios.items()}
    return figures


def maximum_derivative(lines: np.ndarray) -> float:
    """The steepest rise per voxel as a fraction of the liver's signal; the median over the lines.

    lines: (along, lines), from lung to liver. The last quarter of each is taken as liver.
    """
    return float(np.median(np.diff(lines, axis=0).max(0)) / _liver_signal(lines))


def logistic_sharpness(lines: np.ndarray) -> float:
    """As `maximum_derivative`, from a logistic curve fitted to each line: less noisy."""
    along = np.arange(len(lines))

    def misfit(curve: np.ndarray, line: np.ndarray) -> np.ndarray:
        floor, height, middle, width = curve
        return floor + height * special.expit((along - middle) / width) - line

    # The samples cannot show an edge that is steeper than a full step from one voxel to the next.
    bounds = ((-np.inf, 0, 0, 0.25), (np.inf, np.inf, len(lines), len(lines)))
    slopes = []
    chosen = lines[:, :: max(1, lines.shape[1] // 9)].astype(float)
    for line in chosen.T / _liver_signal(lines):
        rises = np.diff(ndimage.gaussian_filter1d(line, 1))
        guess = (line.min(), np.ptp(line) + 1e-3, rises.argmax() + 0.5, 1)
        _, height, _, width = optimize.least_squares(misfit, guess, bounds=bounds, args=(line,)).x
        slopes.append(height / (4 * width))
    return float(np.median(slopes))


def _liver_signal(lines: np.ndarray) -> float:
    return max(float(lines[-max(1, len(lines) // 4) :].mean()), 1e-30)


class Flicker:
    """Frame-to-frame jitter of the typical voxel of the body, as a fraction of the mean signal.

    Second differences ignore steady change, and the median ignores the few edges that truly move.
    Independent noise of standard deviation s on a signal of 1 gives s.
    """

    def __init__(self, body: np.ndarray) -> None:
        self.body = body
        self._recent: deque[np.ndarray] = deque(maxlen=3)
        self._squares = np.zeros(body.sum(), np.float32)
        self._means: list[float] = []

    def add(self, magnitude: np.ndarray) -> None:
        self._recent.append(magnitude[self.body])
        self._means.append(float(self._recent[-1].mean()))
        if len(self._recent) == 3:
            self._squares += (self._recent[0] - 2 * self._recent[1] + self._recent[2]) ** 2

    def value(self) -> float:
        """Not a number with fewer than three frames, or no signal."""
        if len(self._means) < 3 or not any(self._means):
            return float("nan")
        variance = np.median(self._squares) / (6 * (len(self._means) - 2))
        return float(np.sqrt(variance) / np.mean(self._means))
