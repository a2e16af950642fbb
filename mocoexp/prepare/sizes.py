"""The sizes of a prepared scan, from which each stage estimates the memory that it will need.

Factors and k-space are counted exactly. Working arrays are counted in images, by numbers that
benchmarks/paper_size.py checks on the CPU and benchmarks/device_memory.py for other devices.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from mocoexp.operators.block_layout import BlockLayout
from mocoexp.operators.grids import scaled_matrix
from mocoexp.operators.sense.backend import maps_are_kept
from mocoexp.operators.sense.plain import POINTS_AT_ONCE
from mocoexp.operators.warping.plain import LOOKUPS_AT_ONCE
from mocoexp.prepare.acquisition import gridding_bytes

COMPLEX_BYTES = 8
LOOKUP_BYTES = 32  # what the plain warp holds for each look-up of a slab
GATHERED_BYTES = 18  # what plain SENSE holds for each grid point that it gathers at once
# A sample's coordinates and weight, twice while they are joined; on the CPU, its corner and taps.
LOCATED_SAMPLE_BYTES = {True: 100, False: 32}


@dataclass(frozen=True)
class Sizes:
    """n_samples: in the whole scan, for one coil. resident_gb: as prepare.memory_gb.

    states_resolution: of the first stage that makes an image for each breathing state.
    n_phases: the states that a network sees at once.
    on_cpu: False where plain torch takes the place of the compiled kernels.
    """

    matrix: tuple[int, ...]
    n_frames: int
    n_coils: int
    n_samples: int
    resident_gb: float
    n_states: int = 1
    states_resolution: float = 1.0
    n_phases: int = 1
    on_cpu: bool = True

    def view(self, resolution: float = 1.0, max_size: float | None = None) -> tuple[int, ...]:
        """The matrix at a fraction of the output's resolution, with at most `max_size` a side."""
        largest = (max_size or math.inf) / max(self.matrix)
        return scaled_matrix(self.matrix, min(resolution, largest))

    def samples_within(self, view: Sequence[int]) -> float:
        return self.n_samples * min(1, max(view) / max(self.matrix))

    def data_bytes(self, view: Sequence[int], step_bytes: float = 0) -> float:
        """K-space, kept or streamed, and the SENSE operator's maps and grid.

        step_bytes: arrays of a step, which are never held together with gridding's chunks.
        """
        stored = self.samples_within(view) * (COMPLEX_BYTES * self.n_coils + 16)
        resident = stored if stored <= self.resident_gb * 2**30 else 0
        n_maps = self.n_coils if maps_are_kept(self.n_coils, math.prod(view)) else 2
        maps = n_maps * image_bytes(view)
        grid = 4 * image_bytes(view) + (0 if self.on_cpu else GATHERED_BYTES * POINTS_AT_ONCE)
        chunks = 3 * min(stored, gridding_bytes(self.n_coils, view))
        return resident + max(chunks, step_bytes) + maps + grid

    def located_bytes(self, view: Sequence[int]) -> float:
        """What a normal operator keeps of all the scan's samples."""
        return LOCATED_SAMPLE_BYTES[self.on_cpu] * self.samples_within(view)

    def equations_bytes(self, view: Sequence[int], n_groups: int = 1) -> float:
        """The data, and the normal equations of so many groups of the scan's readouts."""
        return self.data_bytes(view) + self.located_bytes(view) + n_groups * image_bytes(view)

    def network_bytes(self) -> float:
        """The normal equations of one state, and the images that pass through a network."""
        n_images = 7 + 2 * (self.n_phases - 1)
        located = self.located_bytes(self.matrix) / self.n_states
        return self.data_bytes(self.matrix) + located + n_images * image_bytes(self.matrix)

    def warp_bytes(self) -> float:
        """What a warp holds beside images and fields: in plain torch, one slab's look-ups."""
        return 0 if self.on_cpu else LOOKUP_BYTES * LOOKUPS_AT_ONCE


def image_bytes(matrix: Sequence[int]) -> int:
    return COMPLEX_BYTES * math.prod(matrix)


def factor_bytes(matrix: Sequence[int], widths: Sequence[int], n_frames: int) -> int:
    """Of rank-1 blocks: spatial factors once; temporal ones thrice, for their start and norm."""
    layouts = [BlockLayout(matrix, width) for width in widths]
    return sum(image_bytes(x.count) * (math.prod(x.block) + 3 * n_frames) for x in layouts)
