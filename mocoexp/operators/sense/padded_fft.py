"""The compiled, pruned FFT between images and their oversampled spectra, on the CPU."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mocoexp.operators.kernels.fft import roots_of_unity
from mocoexp.operators.kernels.padded_fft import Layout, transform_planes, transform_slabs
from mocoexp.operators.sense.oversampling import OversampledGrid

BYTES_PER_THREAD = 2**19  # of spectra in hand at once, so that small ones stay in the cache
MOST_BYTES = 2**28  # of spectra in hand at once, unless a single one is larger
_NO_RESPONSE = np.empty(0, np.float32)


class PaddedFft:
    """Images (B, *matrix), each times factors (C, *matrix), to and from B x C spectra.

    overlap: the columns that a stencil reaches beyond its first.
    """

    def __init__(self, grid: OversampledGrid, overlap: int) -> None:
        self.volume = (1, *grid.matrix)[-3:]
        n_rows, n_columns, n_slabs = (1, *grid.shape)[-3:]
        row_pitch = 16 * -(-(n_columns + overlap) // 8)
        # A spare vector ends each slab, and an odd number of cache lines spreads slabs over sets.
        slab_pitch = (n_rows * row_pitch + 16) | 16
        self.layout = Layout(n_slabs, n_rows, n_columns, row_pitch, slab_pitch)
        self._size = n_slabs * slab_pitch
        self._row_roots = roots_of_unity(n_rows)
        self._plane_roots = roots_of_unity(n_columns), roots_of_unity(n_slabs)

    def batches(
        self, n_frames: int, n_factors: int, n_threads: int
    ) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """(frames, factors, room for their spectra), in pieces that suit the cache."""
        # Threads that share a small spectrum lose their time passing it between their caches.
        at_once = min(n_threads, max(1, MOST_BYTES // (4 * self._size)))
        capacity = at_once * max(1, BYTES_PER_THREAD // (4 * self._size))
        frame_step = min(max(n_frames, 1), max(at_once, capacity // n_factors))
        factor_step = min(n_factors, max(1, capacity // frame_step))
        room = np.empty(frame_step * factor_step * self._size + 16, np.float32)
        room = room[-room.ctypes.data // 4 % 16 :]
        for frame in range(0, n_frames, frame_step):
            for factor in range(0, n_factors, factor_step):
                count = min(frame_step, n_frames - frame) * min(factor_step, n_factors - factor)
                yield (
                    slice(frame, frame + frame_step),
                    slice(factor, factor + factor_step),
                    room[: count * self._size],
                )

    def forward(
        self, images: np.ndarray, factors: np.ndarray, spectra: np.ndarray, n_threads: int
    ) -> None:
        self._planes(images, factors, spectra, False, n_threads)
        if self.layout.n_rows > 1:
            self._slabs(spectra, self.volume[0], self.layout.n_rows, _NO_RESPONSE, n_threads)

    def add_adjoint(
        self, images: np.ndarray, factors: np.ndarray, spectra: np.ndarray, n_threads: int
    ) -> None:
        """Add to `images` the adjoint of the conjugate of `spectra`, which are overwritten."""
        if self.layout.n_rows > 1:
            self._slabs(spectra, self.layout.n_rows, self.volume[0], _NO_RESPONSE, n_threads)
        self._planes(images, factors, spectra, True, n_threads)

    def arrange(self, response: np.ndarray) -> np.ndarray:
        """A real filter (*grid.shape) in a spectrum's order, for `add_filtered`."""
        n_slabs, n_rows, n_columns, row_pitch, _ = self.layout
        arranged = np.zeros((n_slabs, n_rows, row_pitch // 2), np.float32)
        arranged[..., :n_columns] = response.reshape(n_rows, n_columns, n_slabs).transpose(2, 0, 1)
        return arranged.ravel()

    def add_filtered(
        self,
        result: np.ndarray,
        images: np.ndarray,
        factors: np.ndarray,
        response: np.ndarray,
        spectra: np.ndarray,
        n_threads: int,
    ) -> None:
        """Add adjoint(response * forward(images)) to `result`."""
        self._planes(images, factors, spectra, False, n_threads)
        self._slabs(spectra, self.volume[0], self.volume[0], response, n_threads)
        self._planes(result, factors, spectra, True, n_threads)

    def _planes(
        self,
        images: np.ndarray,
        factors: np.ndarray,
        spectra: np.ndarray,
        adjoint: bool,
        n_threads: int,
    ) -> None:
        images, factors = images.reshape(-1, *self.volume), factors.reshape(-1, *self.volume)
        transform_planes(
            images, factors, spectra, self.layout, *self._plane_roots, adjoint, n_threads
        )

    def _slabs(
        self, spectra: np.ndarray, n_read: int, n_written: int, response: np.ndarray, n_threads: int
    ) -> None:
        transform_slabs(
            spectra, self.layout, self._row_roots, n_read, n_written, response, n_threads
        )
