"""How much of a known uptake of contrast a run keeps: in each tissue, and in each lesion.

The run and the truth are read in the same way and at the same places, so the blur of a voxel
counts against neither.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from mocoexp.analysis.accuracy import to_template
from mocoexp.data.scan import Truth

# A lesion's core is the inner half of its diameter, and its surround a shell this far outside it.
SURROUND_MM = 7.0
N_DIRECTIONS = 64
# Fractions of a lesion's largest true contrast: from which it is at its peak, and it shows.
PEAK, VISIBLE = 0.8, 0.5
# A lesion is sought up to this far from where it should be, in steps of this size.
SEARCH_MM, SEARCH_STEP_MM = 12.0, 0.5


class PerfusionComparison:
    """Give each frame to `add` before asking for a figure. The truth must have `tissue_tracks`."""

    def __init__(self, truth: Truth, voxel_mm: Sequence[float]) -> None:
        self.truth, self.voxel_mm = truth, np.array(voxel_mm)
        self.lesions = [f"lesion{diameter:g}" for diameter in truth.lesions_mm]
        self.names = [*truth.tissues, *self.lesions]
        n_frames, n_axes = len(truth.images), len(voxel_mm)
        directions = np.random.default_rng(0).standard_normal((n_axes, N_DIRECTIONS // 2))
        directions /= np.linalg.norm(directions, axis=0)
        self._directions = np.hstack([directions, -directions]) / self.voxel_mm[:, None]
        # The first axis of each is the run and the truth.
        self._signals = np.zeros((2, len(self.names), n_frames))
        self._surrounds = np.zeros((2, len(self.lesions), n_frames))
        self._places_mm = np.zeros((2, len(self.lesions), n_frames, n_axes))
        self._in_template_mm = np.full((len(self.lesions), n_frames, n_axes), np.nan)

    def add(self, frame: int, magnitude: np.ndarray, displacement: np.ndarray | None) -> None:
        """displacement: (D, *matrix) in voxels, if the run has fields."""
        truth = self.truth
        assert truth.tissue_tracks is not None
        paths = () if truth.lesion_paths is None else truth.lesion_paths[frame].T
        for side, image in enumerate((magnitude, truth.images[frame])):
            signals = [_read(image, points).mean() for points in truth.tissue_tracks[frame]]
            for index, (centre, diameter) in enumerate(zip(paths, truth.lesions_mm, strict=True)):
                core, surround = (
                    _read(image, centre[:, None] + radius * self._directions)
                    for radius in (diameter / 6, diameter / 2 + SURROUND_MM)
                )
                signals.append(core.mean())
                # The median leaves out the vessels and edges that cross the shell.
                self._surrounds[side, index, frame] = np.median(surround)
                self._places_mm[side, index, frame] = brightest_offset_mm(
                    image, centre, diameter, self.voxel_mm
                )
            self._signals[side, :, frame] = signals
        if displacement is not None and len(paths):
            mapped = to_template(np.transpose(paths), displacement)
            self._in_template_mm[:, frame] = mapped.T * self.voxel_mm

    def curves(self, gain: float) -> dict[str, np.ndarray]:
        """Name to (2, frames): the rise over the baseline, in the run and in the truth."""
        return dict(zip(self.names, self._rises(self._signals, gain).swapaxes(0, 1), strict=True))

    def metrics(self, gain: float) -> dict[str, float]:
        """gain: what the run is multiplied by to match the truth. docs/analysis.md defines each."""
        found = {
            f"curve_error_{name}": np.linalg.norm(seen - true) / np.linalg.norm(true)
            for name, (seen, true) in self.curves(gain).items()
            if true.any()
        }
        if found:
            found["curve_error"] = np.mean(list(found.values()))
        cores = self._signals[:, len(self.truth.tissues) :]
        contrasts = self._rises(cores - self._surrounds, gain)
        kept, path_errors, tracking_errors = [], [], []
        for index, name in enumerate(self.lesions):
            seen, true = contrasts[:, index]
            if true.max() <= 0:
                continue
            at_peak, shows = true > PEAK * true.max(), true > VISIBLE * true.max()
            kept.append(seen[at_peak].mean() / true[at_peak].mean())
            found[f"contrast_kept_{name}"] = kept[-1]
            places = self._places_mm[:, index, shows]
            path_errors.append(np.linalg.norm(places[0] - places[1], axis=1))
            found |= _mean_and_p95("path_error", f"_{name}", path_errors[-1:])
            mapped = self._in_template_mm[index]
            tracking_errors.append(np.linalg.norm(mapped - mapped.mean(0), axis=1))
        if kept:
            found["lesion_contrast_kept"] = np.mean(kept)
            found["lesion_contrast_error"] = np.mean(np.abs(np.subtract(kept, 1)))
            found |= _mean_and_p95("lesion_path_error", "", path_errors)
            found |= _mean_and_p95("lesion_tracking_error", "", tracking_errors)
        return {name: float(value) for name, value in found.items() if np.isfinite(value)}

    def _rises(self, signals: np.ndarray, gain: float) -> np.ndarray:
        scaled = signals * np.array([gain, 1])[:, None, None]
        return scaled - scaled[..., : self.truth.baseline_frames].mean(-1, keepdims=True)


def brightest_offset_mm(
    image: np.ndarray, centre: np.ndarray, diameter_mm: float, voxel_mm: np.ndarray
) -> np.ndarray:
    """(D,): from the voxel index `centre` to the brightest ball of this size within SEARCH_MM."""
    offsets = np.arange(-SEARCH_MM, SEARCH_MM + SEARCH_STEP_MM / 2, SEARCH_STEP_MM)
    smooth, distances = image, np.zeros(())
    for middle, step in zip(centre, voxel_mm, strict=True):
        # A Gaussian narrower than the voxels would favour their centres.
        width = max(diameter_mm / 4, 0.7 * step)
        voxels_mm = (np.arange(len(smooth)) - middle) * step
        near = np.abs(voxels_mm) < SEARCH_MM + 3 * width
        weights = np.exp(-0.5 * ((voxels_mm[near, None] - offsets) / width) ** 2)
        smooth = np.tensordot(smooth[near], weights / weights.sum(0), (0, 0))
        distances = np.hypot(distances[..., None], offsets)
    best = np.where(distances <= SEARCH_MM, smooth, -np.inf).argmax()
    return offsets[list(np.unravel_index(best, smooth.shape))]


def _read(image: np.ndarray, points: np.ndarray) -> np.ndarray:
    return ndimage.map_coordinates(image, points, order=1, mode="nearest")


def _mean_and_p95(stem: str, ending: str, errors_mm: list[np.ndarray]) -> dict[str, np.floating]:
    pooled = np.concatenate(errors_mm)
    return {
        f"{stem}_mm{ending}": pooled.mean(),
        f"{stem}_p95_mm{ending}": np.percentile(pooled, 95),
    }
