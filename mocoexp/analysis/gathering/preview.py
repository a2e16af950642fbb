"""A few small slices through time: all that the report's viewer needs of a run."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mocoexp.analysis.gathering.rows import Rows
from mocoexp.analysis.store import Preview, Stack
from mocoexp.analysis.views import Plane, planes, resample, to_grey, white_level
from mocoexp.data.geometry import Geometry

# Where each of a 3D scan's planes is cut, in fields of view from the centre.
POSITIONS = ((-0.2, -0.1, 0.0, 0.1, 0.2), (-0.2, 0.0, 0.2), (0.0,))
LONGEST_SIDE = {2: 192, 3: 128}
PIXEL_BUDGET = 3_000_000
FRAME_RANGE = (24, 120)
N_ARROWS = 12


@dataclass
class _Reel:
    plane: Plane
    positions: tuple[float, ...]
    shape: tuple[int, int]

    def cut(self, volume: np.ndarray, shape: tuple[int, int] | None = None) -> np.ndarray:
        cuts = [self.plane.cut(volume, position) for position in self.positions]
        return np.stack([resample(cut, shape or self.shape) for cut in cuts])

    def arrows(self, displacement: np.ndarray) -> np.ndarray:
        """(slices, 2, rows, columns): where tissue has gone, in heights and widths of the slice."""
        ways = zip(self.plane.axes, self.plane.signs, strict=True)
        shape = self.plane.shape(N_ARROWS)
        parts = [
            self.cut(displacement[axis], shape) * (-sign / displacement.shape[1 + axis])
            for axis, sign in ways
        ]
        return np.stack(parts, 1)


class PreviewRecorder:
    """Keeps slices of evenly spaced frames as they stream past."""

    def __init__(self, geometry: Geometry) -> None:
        views = planes(geometry)
        positions = POSITIONS if len(views) == 3 else ((0.0,),)
        self._reels = []
        for plane, where in zip(views, positions, strict=True):
            longest = min(
                max(geometry.matrix[axis] for axis in plane.axes),
                LONGEST_SIDE[len(geometry.matrix)],
            )
            self._reels.append(_Reel(plane, where, plane.shape(longest)))
        n_pixels = sum(len(reel.positions) * math.prod(reel.shape) for reel in self._reels)
        n_kept = int(np.clip(PIXEL_BUDGET // n_pixels, *FRAME_RANGE))
        self.frames = range(0, geometry.n_frames, math.ceil(geometry.n_frames / n_kept))
        self._images, self._arrows = ([Rows(len(self.frames)) for _ in views] for _ in range(2))

    def add(
        self, frame: int, magnitude: np.ndarray, displacement: np.ndarray | None = None
    ) -> None:
        if frame in self.frames:
            for reel, images, arrows in zip(self._reels, self._images, self._arrows, strict=True):
                images.append(reel.cut(magnitude))
                if displacement is not None:
                    arrows.append(reel.arrows(displacement))

    def finish(self, gain: float = 1.0) -> Preview:
        series = [gain * np.array(cuts) for cuts in self._images]
        white = white_level(series[0])
        stacks = []
        for reel, images, moves in zip(self._reels, series, self._arrows, strict=True):
            arrows = (np.array(moves) - np.mean(moves, 0)).astype(np.float16) if moves else None
            stacks.append(Stack(reel.plane.name, to_grey(images, Preview.HEADROOM * white), arrows))
        return Preview(list(self.frames), white, stacks)
