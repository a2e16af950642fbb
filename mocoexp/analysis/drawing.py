"""Maps with their colour bars, outlines and loops, as pixels for the tracker and the report."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from mocoexp.analysis.views import to_colour, to_grey

MIN_WIDTH = 420
BAR_HEIGHT = 46
OUTLINE = (255, 110, 30)
N_STRIP_PICTURES = 12


def draw_map(
    values: np.ndarray, scale: tuple[float, float], unit: str | None, backdrop: np.ndarray | None
) -> np.ndarray:
    """(H, W, 3) uint8: a map, with a colour bar beneath it if it has a unit.

    scale: the centre and span of `to_colour`.
    backdrop: (2, H, W), an image to show behind the map, and the map's opacity.
    """
    pixels = to_colour(values, *scale)
    if backdrop is not None:
        anatomy, opacity = backdrop[..., None]
        pixels = (opacity * pixels + (1 - opacity) * 0.7 * to_grey(anatomy)).astype(np.uint8)
    if unit is None:
        return pixels
    zoom = -(-MIN_WIDTH // pixels.shape[1])
    pixels = pixels.repeat(zoom, 0).repeat(zoom, 1)
    centre, span = scale
    lowest = centre if values.min() >= centre else centre - span
    return np.vstack([pixels, _colour_bar(pixels.shape[1], lowest, scale, unit)])


def _colour_bar(width: int, lowest: float, scale: tuple[float, float], unit: str) -> np.ndarray:
    highest, left, right = sum(scale), width // 5, width - width // 5
    pixels = np.zeros((BAR_HEIGHT, width, 3), np.uint8)
    pixels[4:13, left:right] = to_colour(np.linspace(lowest, highest, right - left), *scale)
    image = Image.fromarray(pixels)
    draw, font = ImageDraw.Draw(image), ImageFont.load_default(13)
    for fraction in np.linspace(0, 1, 5):
        value = lowest + fraction * (highest - lowest)
        draw.text((left + fraction * (right - left), 14), f"{value:.3g}", "white", font, "ma")
    draw.text((width / 2, 29), unit, "white", font, "ma")
    return np.array(image)


def outlined(picture: np.ndarray, fraction: np.ndarray, white: float | None = None) -> np.ndarray:
    """(H, W, 3) uint8: a grey picture, with the edge of where `fraction` passes a half."""
    pixels = to_grey(picture, white)[..., None].repeat(3, -1)
    inside = fraction > 0.5
    pixels[inside & ~ndimage.binary_erosion(inside)] = OUTLINE
    return pixels


def draw_loops(axes_labels: tuple[str, str], loops: Mapping[str, np.ndarray]) -> np.ndarray:
    """(H, W, 3) uint8 of (2, N) curves by label; NaN lifts the pen. The first is drawn faintly."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.8, 3.2), dpi=100)
    axes = figure.add_axes((0.17, 0.16, 0.8, 0.72), xlabel=axes_labels[0], ylabel=axes_labels[1])
    axes.axhline(0, color="0.8", linewidth=0.8)
    for index, (label, loop) in enumerate(loops.items()):
        axes.plot(*loop, label=label, linewidth=2 if index else 0.8, alpha=1 if index else 0.5)
    axes.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]


def film_strip(frames: np.ndarray) -> np.ndarray:
    """A few evenly spaced pictures of (T, H, W, ...) ones, in reading order."""
    count = min(len(frames), N_STRIP_PICTURES)
    chosen = list(frames[np.arange(count) * len(frames) // count])
    n_columns = int(
        np.clip(round((count * frames.shape[1] * 2 / frames.shape[2]) ** 0.5), 1, count)
    )
    chosen += [np.zeros_like(frames[0])] * (-count % n_columns)
    return np.vstack([np.hstack(chosen[i : i + n_columns]) for i in range(0, count, n_columns)])
