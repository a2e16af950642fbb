"""A result as a notebook shows it: a short movie, its main figures and its warnings."""

from __future__ import annotations

import base64
import html
import math
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image

from mocoexp.data.writers.movie import write_movie

if TYPE_CHECKING:
    from mocoexp.models.result import Result

SHOWN = ("psnr_db", "ssim", "nrmse", "heldout_error", "motion_error_mm", "fit_seconds")
MAX_FRAMES, MAX_VOXELS, PIXELS = 40, 1e8, 192


def as_html(result: Result) -> str:
    method = result.config.get("method", {}).get("name", "")
    figures = [f"{name} {result.metrics[name]:.4g}" for name in SHOWN if name in result.metrics]
    lines = [f"{method} {repr(result).strip('<>')}".strip(), ", ".join(figures)]
    lines += [f"Warning: {sentence}" for sentence in result.warnings]
    movie = base64.b64encode(_movie(result)).decode()
    picture = f'<img alt="The central planes of its frames" src="data:image/gif;base64,{movie}">'
    return picture + "".join(f"<p>{html.escape(line)}</p>" for line in lines if line)


def _movie(result: Result) -> bytes:
    geometry = result.geometry
    extent = np.multiply(geometry.matrix, geometry.voxel_mm or 1)
    pixels = np.maximum(1, np.round(PIXELS * extent / extent.max())).astype(int)
    count = min(len(result), MAX_FRAMES, max(1, int(MAX_VOXELS / math.prod(geometry.matrix))))
    pictures = np.stack([_planes(np.abs(result[frame]), pixels) for frame in range(count)])
    grey = (255 * pictures / (np.percentile(pictures, 99.7) or 1)).clip(0, 255).astype(np.uint8)
    with tempfile.TemporaryDirectory() as folder:
        write_movie(path := Path(folder) / "movie.gif", grey, geometry.frame_s)
        return path.read_bytes()


def _planes(image: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """The central planes side by side, with the array's axes as they are."""
    cuts = [(image, pixels)]
    if image.ndim == 3:
        cuts = [(image.take(image.shape[a] // 2, a), np.delete(pixels, a)) for a in (2, 1, 0)]
    tiles = [np.array(Image.fromarray(cut).resize((w, h))) for cut, (h, w) in cuts]
    height = max(map(len, tiles))
    return np.hstack([np.pad(tile, ((0, height - len(tile)), (0, 0))) for tile in tiles])
