"""The grids of the image stage, as fine as its memory allows."""

from __future__ import annotations

from dataclasses import dataclass

from mocoexp.models.subspace import SubspaceImages
from mocoexp.operators.grids import scaled_matrix
from mocoexp.prepare.acquisition import Acquisition
from mocoexp.prepare.sizes import Sizes, image_bytes

# The first level has at most so many voxels along its longest side.
COARSEST_SIDE = 48
# Or at most this fraction of those that the motion was fitted on.
KNOWN_FRACTION = 0.7
# Copies that a fit holds of its template and of its coefficients, and that the solver adds.
HELD, SOLVED = 5, 10
# Python, torch and the kernels.
LIBRARIES_BYTES = 0.9e9
Matrix = tuple[int, ...]


@dataclass(frozen=True)
class Budget:
    """resolution: of the last level, over the output's. rank: the most components."""

    memory_gb: float
    resolution: float
    rank: int

    def levels(self, matrix: Matrix, known_side: int = 0) -> list[Matrix]:
        """At least two. The last is finer than the output only while half the memory is spare.

        known_side: of the images so far. A level far below that would lose more than it gains.
        """
        room = self.memory_gb * 1e9 / (2 * (HELD + SOLVED) * image_bytes(matrix))
        finest = min(self.resolution, max(room ** (1 / len(matrix)), 1))
        fractions = [finest / 2, finest]
        while fractions[0] * max(matrix) > max(COARSEST_SIDE, KNOWN_FRACTION * known_side):
            fractions.insert(0, fractions[0] / 2)
        return [scaled_matrix(matrix, fraction) for fraction in fractions]

    def contrast_grid(self, data: Acquisition, level: Matrix, rank: int, n_fits: int) -> Matrix:
        """The grid of so many coefficients: the level's, unless memory is short."""
        n_coils, n_readouts, n_samples = data.facts["shape"]
        sizes = Sizes(
            data.geometry.matrix,
            data.n_frames,
            n_coils,
            n_readouts * n_samples,
            data.facts["memory_gb"],
        )
        return self._grid(sizes, level, rank, n_fits)

    def footprint(self, sizes: Sizes) -> float:
        """Of the last level at the highest rank, in bytes."""
        level = self.levels(sizes.matrix)[-1]
        return self._bytes(sizes, level, self._grid(sizes, level, self.rank, 1), self.rank, 1)

    def warnings(self, data: Acquisition, images: SubspaceImages) -> list[str]:
        coarsening = min(max(images.matrix), max(data.geometry.matrix)) / max(images.grid)
        if not images.rank or coarsening <= 1:
            return []
        return [
            f"To fit into {self.memory_gb:g} GB, the changes of intensity have voxels "
            f"{coarsening:.1f} times as wide as the image's, so smaller lesions lose contrast. "
            "Raise stage.images.memory_gb."
        ]

    def _grid(self, sizes: Sizes, level: Matrix, rank: int, n_fits: int) -> Matrix:
        for twentieths in range(20, 3, -1):
            grid = level if twentieths == 20 else scaled_matrix(level, twentieths / 20)
            if (
                LIBRARIES_BYTES + self._bytes(sizes, level, grid, rank, n_fits)
                <= self.memory_gb * 1e9
            ):
                break
        return grid

    def _bytes(self, sizes: Sizes, level: Matrix, grid: Matrix, rank: int, n_fits: int) -> float:
        """The template and the coefficients are solved for in turn, and never during a pass."""
        template, contrast = image_bytes(level), rank * image_bytes(grid)
        working = sizes.data_bytes(level, SOLVED * max(template, contrast) - 4 * template)
        return HELD * n_fits * (template + contrast) + working
