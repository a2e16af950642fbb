"""How near a reconstruction is to a known truth."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import ndimage
from skimage.metrics import structural_similarity

from mocoexp.analysis.regions import body_mask

# Keeps the figure of an exact copy finite, so that JSON can hold it.
SMALLEST_ERROR = 1e-12
PEAK_PERCENTILE = 99.9


class TruthComparison:
    """Compares magnitudes inside the body, after the one gain that best fits the whole series.

    truth: (frames, *matrix), which may lie on disk: it is read one frame at a time.
    Give each frame to `add` before asking for a figure.
    """

    def __init__(self, truth: Any) -> None:
        self.truth = truth
        self.peak, brightest = _peak_and_brightest(truth)
        self.body = body_mask(brightest, self.peak)
        self._products = np.zeros((len(truth), 3))

    def add(self, frame: int, magnitude: np.ndarray) -> None:
        seen, true = magnitude[self.body].astype(float), self.truth[frame][self.body].astype(float)
        self._products[frame] = seen @ seen, seen @ true, true @ true

    @property
    def gain(self) -> float:
        """What the reconstruction is multiplied by to match the truth."""
        energy, overlap, _ = self._products.sum(0)
        return float(overlap / energy) if energy else 1.0

    def frame_psnr_db(self) -> np.ndarray:
        return -10 * np.log10(self._frame_errors())

    def psnr_db(self) -> float:
        return float(-10 * np.log10(self._frame_errors().mean()))

    def nrmse(self) -> float:
        """The norm of the error over that of the truth."""
        seen, overlap, true = self._products.sum(0)
        return math.sqrt(max(0.0, 1 - overlap**2 / (seen * true))) if seen and true else 1.0

    def ssim(self, frames: Iterable[tuple[int, np.ndarray]]) -> float:
        """The mean over the given (frame, magnitude) pairs."""
        width = min(7, (min(self.body.shape) - 1) | 1)
        if width < 3:
            return float("nan")
        scores = []
        for frame, magnitude in frames:
            _, local = structural_similarity(
                self.truth[frame],
                self.gain * magnitude,
                win_size=width,
                data_range=self.peak,
                full=True,
            )
            scores.append(local[self.body].mean())
        return float(np.mean(scores))

    def _frame_errors(self) -> np.ndarray:
        squares = self._products @ (self.gain**2, -2 * self.gain, 1)
        return np.maximum(squares / (self.body.sum() * self.peak**2), SMALLEST_ERROR)


def _peak_and_brightest(truth: np.ndarray) -> tuple[float, np.ndarray]:
    """The series' percentile PEAK_PERCENTILE, as NumPy would give it, and each voxel's maximum."""
    from_top = (1 - PEAK_PERCENTILE / 100) * (math.prod(truth.shape) - 1)
    n_kept, brightest = int(from_top) + 2, np.array(truth[0])
    top, minimum = np.empty(0, brightest.dtype), -np.inf
    for frame in range(len(truth)):
        image = truth[frame]
        np.maximum(brightest, image, out=brightest)
        top = np.concatenate([top, image[image > minimum]])
        if len(top) > 2 * n_kept:
            top = np.partition(top, -n_kept)[-n_kept:]
            minimum = top[0]
    top = np.sort(top)[::-1]
    return float(np.interp(from_top, np.arange(len(top)), top) or top[0]), brightest


def to_template(points: np.ndarray, displacement: np.ndarray) -> np.ndarray:
    """Where (D, N) voxel indices of a frame lie in the template; displacement is (D, *matrix)."""
    shifts = [
        ndimage.map_coordinates(part, points, order=1, mode="nearest") for part in displacement
    ]
    return points + np.array(shifts)


def tracking_error_mm(tracks: np.ndarray, voxel_mm: tuple[float, ...]) -> float:
    """The mean distance of (frames, D, points) voxel indices from their mean over time.

    Tissue that perfect fields map to the template stands still, whichever pose that template has.
    """
    offsets = (tracks - tracks.mean(0)) * np.array(voxel_mm)[:, None]
    return float(np.linalg.norm(offsets, axis=1).mean())
