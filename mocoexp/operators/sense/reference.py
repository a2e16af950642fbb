"""An accurate NUFFT on NumPy arrays that shares no code with ours, for simulations and checks."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence

import numpy as np

# On macOS finufft's wheel brings its own OpenMP, and beside torch's that aborts the process.
FINUFFT_IS_SAFE = sys.platform != "darwin"
SIGPY_OPTIONS = {"oversamp": 2, "width": 6}


class ReferenceNufft:
    """y(k) = Σ x(p) exp(-2πi k·p), with no scale factor: by finufft, or on macOS by SigPy.

    Images are complex64 (n_images, *matrix) and samples (n_images, M). Call `locate` first.
    """

    def __init__(
        self, matrix: Sequence[int], n_images: int = 1, tolerance: float = 1e-4, n_threads: int = 1
    ) -> None:
        self.matrix, self._plan = tuple(int(n) for n in matrix), None
        if FINUFFT_IS_SAFE:
            import finufft

            options = {"upsampfac": 1.25, "nthreads": n_threads, "showwarn": 0}
            self._plan = finufft.Plan(
                2, self.matrix, n_images, tolerance, -1, "complex64", **options
            )

    def locate(self, trajectory: np.ndarray) -> ReferenceNufft:
        """trajectory: finite (M, D), in cycles per field of view."""
        self._trajectory = trajectory
        if self._plan is not None:
            radians = trajectory * (2 * np.pi / np.array(self.matrix))
            radians -= 2 * np.pi * np.rint(radians / (2 * np.pi))
            self._plan.setpts(*np.ascontiguousarray(radians.T, np.float32))
        return self

    def forward(self, images: np.ndarray) -> np.ndarray:
        if self._plan is not None:
            return self._plan.execute(images)
        import sigpy

        return sigpy.nufft(images, self._trajectory, **SIGPY_OPTIONS) * self._root

    def adjoint(self, samples: np.ndarray) -> np.ndarray:
        if self._plan is not None:
            return self._plan.execute_adjoint(samples)
        import sigpy

        shape = (*samples.shape[:-1], *self.matrix)
        return sigpy.nufft_adjoint(samples, self._trajectory, shape, **SIGPY_OPTIONS) * self._root

    @property
    def _root(self) -> float:
        return math.sqrt(math.prod(self.matrix))
