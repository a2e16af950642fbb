"""Frames that are kept on disk once drawn, so that a run's scoring and exports share them."""

from __future__ import annotations

import shutil
import tempfile
from contextlib import suppress
from io import BufferedRandom
from pathlib import Path

import numpy as np

# The rest is left to the exports, of which frames.h5 with its fields is 2.5 times as large.
FREE_SPACE_SHARE = 0.2


class DrawnFrames:
    """A nameless file in `folder`, which goes when it is closed or the process ends.

    A frame for which there is no room is simply not kept. is_growing: False keeps no new ones.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self.is_growing = folder, True
        self._file: BufferedRandom | None = None
        self._places: dict[int, int] = {}
        self._room = 0.0

    def get(self, frame: int, matrix: tuple[int, ...]) -> np.ndarray | None:
        """Complex64 (*matrix), if it was kept."""
        if self._file is None or frame not in self._places:
            return None
        image = np.empty(matrix, np.complex64)
        self._file.seek(self._places[frame])
        self._file.readinto(image.data)
        return image

    def keep(self, frame: int, image: np.ndarray) -> None:
        if not self.is_growing:
            return
        try:
            if self._file is None:
                self._room = FREE_SPACE_SHARE * shutil.disk_usage(self.folder).free
                self._file = tempfile.TemporaryFile(dir=self.folder)  # noqa: SIM115
            place = len(self._places) * image.nbytes
            if place + image.nbytes <= self._room:
                self._file.seek(place)
                self._file.write(np.ascontiguousarray(image, np.complex64).data)
                self._file.flush()
                self._places[frame] = place
        except OSError:
            self.close()

    def close(self) -> None:
        if self._file is not None:
            with suppress(OSError):
                self._file.close()
        self._file, self.is_growing = None, False
