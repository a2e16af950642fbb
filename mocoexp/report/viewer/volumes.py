"""What the viewer shows of a series: its frames, its motion, and the curve of a point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import nibabel
import numpy as np
import torch

from mocoexp.analysis.views import planes, white_level
from mocoexp.data.geometry import Geometry
from mocoexp.models.result import Result
from mocoexp.operators.warping.fields import jacobian_determinant_torch
from mocoexp.report.series import Series

# The frames that set the brightness and the overlays' scales. A large volume takes seconds each.
N_SAMPLED = 3


def display_affine(geometry: Geometry) -> np.ndarray:
    """(4, 4): voxel indices to NiiVue's RAS axes, in mm or else voxels, with the centre at 0.

    The planes then stand as in every other picture. Oblique scans are not resampled, and a 2D
    scan lies in NiiVue's axial plane.
    """
    views, affine = planes(geometry), np.zeros((4, 4))
    sizes = geometry.voxel_mm or (1.0,) * len(geometry.matrix)
    # On a radiologist's screen, right and down run against R and A, or R and S.
    ways = [(views[-1], 1), (views[-1], 0), (views[0], 0)][: len(sizes)]
    affine[2, 2], affine[3, 3] = min(sizes) * (len(sizes) == 2), 1
    for row, (plane, way) in enumerate(ways):
        axis = plane.axes[way]
        affine[row, axis] = -plane.signs[way] * sizes[axis]
        affine[row, 3] = -affine[row, axis] * (geometry.matrix[axis] // 2)
    return affine


@dataclass(eq=False)
class Panel:
    """One series under its title. gain: what brings it to the window that all panels share."""

    title: str
    series: Series
    warnings: Sequence[str] = ()
    gain: float = field(default=1.0, init=False)

    @property
    def geometry(self) -> Geometry:
        return self.series.geometry

    @property
    def overlays(self) -> list[str]:
        if not isinstance(self.series.frames, Result) or self.series.frames.fields is None:
            return []
        return ["length", *(f"axis{axis}" for axis in range(len(self.geometry.matrix))), "jacobian"]

    def volume(self, kind: str, frame: int) -> np.ndarray:
        """(*matrix) float32: the image, or one of `overlays`, with lengths in mm or else voxels."""
        if kind == "image":
            return self.series.magnitude(frame) * np.float32(self.gain)
        voxels = np.asarray(self.series.frames.fields[frame], np.float32)
        if kind == "jacobian":
            in_fields_of_view = (voxels.T / np.array(self.geometry.matrix, np.float32)).T
            return jacobian_determinant_torch(torch.from_numpy(in_fields_of_view)[None])[0].numpy()
        lengths = (voxels.T * np.array(self.geometry.voxel_mm or 1, np.float32)).T
        return np.linalg.norm(lengths, axis=0) if kind == "length" else lengths[int(kind[-1])]

    def nifti(self, volume: np.ndarray) -> bytes:
        in_3d = volume.reshape((*volume.shape, 1)[:3])
        return nibabel.Nifti1Image(in_3d, display_affine(self.geometry)).to_bytes()

    def span(self, kind: str) -> float:
        """How far an overlay lies from no motion, in bright tissue."""
        offsets = [
            np.abs(self.volume(kind, frame) - (kind == "jacobian"))[image > image.mean()]
            for frame, image in self.samples.items()
        ]
        return white_level(np.concatenate(offsets))

    @cached_property
    def samples(self) -> dict[int, np.ndarray]:
        frames = [self.series.frame_at(index, N_SAMPLED) for index in range(N_SAMPLED)]
        return {frame: self.series.magnitude(frame) for frame in dict.fromkeys(frames)}

    def describe(self) -> dict[str, Any]:
        return {
            "title": self.title,
            "warnings": list(self.warnings),
            "matrix": self.geometry.matrix,
            "frames": self.geometry.n_frames,
            "frameSeconds": self.geometry.frame_s,
            "unit": "mm" if self.geometry.voxel_mm else "voxels",
            "isOriented": self.geometry.directions is not None,
            "affine": display_affine(self.geometry).tolist(),
            "overlays": self.overlays,
        }


def match_brightness(panels: Sequence[Panel]) -> None:
    """Bright tissue of the first becomes 1. Others get the gain that fits them best to it, or,
    if they show another grid or body, the one that makes their own bright tissue 1."""
    means = [np.mean(list(panel.samples.values()), 0, dtype=float) for panel in panels]
    for panel, mean in zip(panels, means, strict=True):
        panel.gain = 1 / white_level(np.stack(list(panel.samples.values())))
        if mean.shape == means[0].shape:
            product, energy = np.vdot(mean, means[0]), np.vdot(mean, mean)
            if product**2 > 0.9 * energy * np.vdot(means[0], means[0]):
                panel.gain = float(panels[0].gain * product / energy)
