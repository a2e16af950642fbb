"""Looping GIF movies, which every browser and slide program plays."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
from PIL import Image

from mocoexp.data.atomic import atomic_path

DEFAULT_FRAME_S = 0.1
# Browsers slow any shorter delay down to a tenth of a second.
SHORTEST_FRAME_S = 0.02
LONGEST_FRAME_S = 600.0


def write_movie(path: str | Path, frames: np.ndarray, frame_s: float | None = None) -> None:
    """Write uint8 `frames`, (T, H, W) grey or (T, H, W, 3) colour, each shown for `frame_s`.

    Frames shorter than a GIF can show are thinned, so that the movie still plays in real time.
    """
    frames = np.asarray(frames)
    if frames.dtype != np.uint8 or frames.ndim not in (3, 4) or len(frames) == 0:
        raise ValueError(f"need uint8 frames (T, H, W[, 3]), not {frames.dtype} {frames.shape}")
    frame_s = min(frame_s or DEFAULT_FRAME_S, LONGEST_FRAME_S)
    stride = math.ceil(SHORTEST_FRAME_S / frame_s - 1e-9)
    pictures = [Image.fromarray(np.ascontiguousarray(frame)) for frame in frames[::stride]]
    # Delays are whole hundredths of a second; rounding the running total keeps the clock true.
    hundredths = np.diff(np.floor(np.arange(len(pictures) + 1) * stride * frame_s * 100 + 0.5))
    delays_ms = [10 * int(delay) for delay in hundredths]
    with atomic_path(path) as temporary:
        pictures[0].save(
            temporary,
            "GIF",
            save_all=True,
            append_images=pictures[1:],
            duration=delays_ms if len(pictures) > 1 else delays_ms[0],
            loop=0,
        )
