"""The best run of each method side by side, as a still picture and as a short movie."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from mocoexp.data.atomic import atomic_path
from mocoexp.data.writers.movie import write_movie
from mocoexp.report.scenes import Panel, Scene

GAP = 6
HEADER = 44
ERROR_GAIN = 4
N_COLUMNS = 6
N_MOVIE_FRAMES = 36
SLOWEST_FRAME_S = 0.15


def write_picture(scene: Scene, path: Path) -> None:
    """The most unusual frame, its error if the truth is known, and one column through time."""
    panels = _leaders(scene)
    series = [_central(scene, panel) for panel in panels]
    first = series[0]
    frame = int(np.abs(first - first.mean(0)).sum((1, 2)).argmax())
    column = int(np.abs(np.diff(first, axis=0)).sum((0, 1)).argmax())
    size = _size(first, 280)
    columns = []
    for panel, images in zip(panels, series, strict=True):
        tiles = [_tile(images[frame], size, f"frame {panel.preview.frames[frame]}")]
        if scene.has_truth:
            error = ERROR_GAIN * np.abs(images[frame] - first[frame])
            tiles.append(_tile(error, size, f"error x {ERROR_GAIN}" if panel.run else ""))
        if len(images) > 1:
            tiles.append(
                _tile(images[:, :, column].T, (size[0], size[1] * 2 // 3), "one column over time")
            )
        columns.append(_column(panel, tiles))
    with atomic_path(path) as temporary:
        Image.fromarray(_arrange(columns)).save(temporary, "PNG", optimize=True)


def write_comparison_movie(scene: Scene, path: Path) -> None:
    """The first frames of the central slice, played faster than life where they are long."""
    panels = _leaders(scene)
    series = [_central(scene, panel)[:N_MOVIE_FRAMES] for panel in panels]
    size = _size(series[0], 168)
    frames = [
        _arrange(
            [
                _column(panel, [_tile(image, size)])
                for panel, image in zip(panels, images, strict=True)
            ]
        )
        for images in zip(*series, strict=True)
    ]
    kept = panels[0].preview.frames
    stride = kept[1] - kept[0] if len(kept) > 1 else 1
    frame_s = min(stride * (scene.frame_s or SLOWEST_FRAME_S), SLOWEST_FRAME_S)
    # 64 greys look the same, and halve the file.
    write_movie(path, np.stack(frames) & 0xFC, frame_s)


def _leaders(scene: Scene) -> list[Panel]:
    return [panel for panel in scene.panels if panel.leads] or scene.panels


def _central(scene: Scene, panel: Panel) -> np.ndarray:
    images = panel.preview.stacks[0].images
    return images[:, images.shape[1] // 2] * np.float32(scene.brightness(panel))


def _size(images: np.ndarray, width: int) -> tuple[int, int]:
    return width, min(max(round(width * images.shape[1] / images.shape[2]), 24), 3 * width)


def _tile(values: np.ndarray, size: tuple[int, int], note: str = "") -> np.ndarray:
    image = Image.fromarray(values.clip(0, 255).astype(np.uint8)).resize(
        size, Image.Resampling.BICUBIC
    )
    font = ImageFont.load_default(12)
    ImageDraw.Draw(image).text((4, 2), note, 230, font, stroke_width=2, stroke_fill=0)
    return np.array(image)


def _column(panel: Panel, tiles: Sequence[np.ndarray]) -> np.ndarray:
    header = Image.new("L", (tiles[0].shape[1], HEADER))
    draw = ImageDraw.Draw(header)
    name = panel.run.method if panel.run else panel.title
    for text, top, height, grey in ((name, 3, 17, 255), (panel.caption, 25, 13, 190)):
        font = ImageFont.load_default(height)
        draw.text(((header.width - font.getlength(text)) / 2, top), text, grey, font)
    return np.vstack([np.pad(part, ((0, GAP), (GAP, GAP))) for part in (np.array(header), *tiles)])


def _arrange(columns: list[np.ndarray]) -> np.ndarray:
    width = min(len(columns), N_COLUMNS)
    filled = columns + [np.zeros_like(columns[0])] * (-len(columns) % width)
    return np.vstack(
        [np.hstack(filled[start : start + width]) for start in range(0, len(filled), width)]
    )
