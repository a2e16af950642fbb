"""A thorax whose lungs conserve their signal as they fill, and may have a part that does not."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mocoexp.data.phantom.thorax import Thorax
from mocoexp.operators.grids import positions

N_LUNG_TRACKS = 600
# In body coordinates: the step of derivatives, and how far tracks keep from the lung's edge.
STEP_MM = 0.25
MARGIN_MM = 7.0
LOWEST_FLOOR_MM = 70.0
# Tissue out to this many radii of the defect stretches further, to make up for it.
DEFECT_EXTENT = 2.0


class LungTruth(NamedTuple):
    """As the like-named parts of `Truth`, with the tracks in fields of view."""

    tracks: Tensor
    expansion: np.ndarray
    in_defect: np.ndarray
    voxels: np.ndarray


class VentilatedThorax(Thorax):
    """All that lies in the lungs dims by as much as it expands.

    defect_mm: the diameter of a ball in the right lung that moves with it and keeps its volume.
    """

    def __init__(self, *arguments: Any, defect_mm: float = 0.0, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.defect_radius = defect_mm / 2 * float(self.reference_mm[0] / self.field_mm[0])
        self.defect_centre = torch.from_numpy(self.build.defect_centre[self.axes, None]).float()

    def lung_truth(
        self, matrix: Sequence[int], times_s: np.ndarray, random: np.random.Generator
    ) -> LungTruth:
        n_axes = len(self.axes)
        candidates = random.uniform(-0.5, 0.5, (n_axes, 20 * N_LUNG_TRACKS))
        at_rest = torch.from_numpy(candidates).float() * self.reference_mm
        for offset in MARGIN_MM * torch.cat([torch.eye(n_axes), -torch.eye(n_axes)])[..., None]:
            near = at_rest + offset
            fraction = self._read(self.wall, near)[1] * self._read(self.lungs, near)[0]
            at_rest = at_rest[:, fraction > 0.5]
        at_rest = at_rest[:, :N_LUNG_TRACKS]
        tracks = self._follow(at_rest, torch.tensor(True), times_s)
        expansion = [
            1 / self._density(self._wall_source(points, time_s), time_s)
            for points, time_s in zip(tracks, times_s, strict=True)
        ]
        grid = positions(matrix).flatten(1)
        return LungTruth(
            tracks,
            torch.stack(expansion).numpy(),
            ((at_rest - self.defect_centre).norm(dim=0) < self.defect_radius).numpy(),
            np.array([float(self.lung_fraction(grid, time_s).sum()) for time_s in times_s]),
        )

    def lung_fraction(self, points: Tensor, time_s: float) -> Tensor:
        """(N,): 1 at points in the lungs, and 0 elsewhere."""
        in_wall = self._wall_source(points, time_s)
        lungs = self._read(self.lungs, self._organ_source(in_wall, time_s))[0]
        return lungs * self._read(self.wall, in_wall)[1]

    def _organ_signal(self, in_wall: Tensor, time_s: float) -> Tensor:
        layers = torch.cat([self._enhanced(self.organs, time_s), self.lungs])
        signal, fraction = self._read(layers, self._organ_source(in_wall, time_s))
        inner = fraction.nonzero()[:, 0]
        signal[inner] *= 1 + fraction[inner] * (self._density(in_wall[:, inner], time_s) - 1)
        return signal

    def _density(self, in_wall: Tensor, time_s: float) -> Tensor:
        """(N,): the volume at rest of a unit volume of the organs."""
        steps = STEP_MM * torch.eye(len(self.axes))[..., None]
        source = self._organ_source(in_wall, time_s)
        slopes = [(self._organ_source(in_wall + step, time_s) - source) / STEP_MM for step in steps]
        sliding = torch.linalg.det(torch.stack(slopes).permute(2, 0, 1))
        return sliding / self._swelling(in_wall[0], time_s).prod(0)

    def _swelling(self, height: Tensor, time_s: float) -> Tensor:
        """(D, N): how much the wall has stretched along each axis, at these heights."""
        corner = torch.zeros(len(self.axes), len(height))
        corner[0] = height
        apart = corner.clone()
        apart[1:] += 100
        sides = self._unswollen(apart, time_s) - self._unswollen(corner, time_s)
        return torch.cat([torch.ones(1, len(height)), 100 / sides[1:]])

    def _depths(self, in_wall: Tensor, descent: Tensor) -> tuple[Tensor, Tensor]:
        """The lungs stretch evenly right down to the diaphragm, wherever that now is."""
        build = self.build
        floor = build.floor(in_wall[1] if len(in_wall) == 3 else 0.0, in_wall[-1])
        floor = floor.clamp(max=build.dome + LOWEST_FLOOR_MM) + descent
        lung_depth = ((in_wall[0] - build.apex) / (floor - build.apex)).clamp(0, 1)
        return lung_depth, ((in_wall[0] - floor - 30) / 90).clamp(0, 1)

    def _organ_source(self, in_wall: Tensor, time_s: float) -> Tensor:
        source = super()._organ_source(in_wall, time_s)
        if not self.defect_radius:
            return source
        centre = self.defect_centre
        for _ in range(6):
            centre = centre + self.defect_centre - super()._organ_source(centre, time_s)
        # Distances as they are in the scanner, with the wall's swelling put back.
        offset = (in_wall - centre) * self._swelling(centre[0], time_s)
        outward = ((offset.norm(dim=0) / self.defect_radius - 1) / (DEFECT_EXTENT - 1)).clamp(0, 1)
        rigid = self.defect_centre + offset
        return torch.lerp(rigid, source, outward**2 * (3 - 2 * outward))
