"""A figure laid out in millimetres, so that its lettering has a known size in print."""

from __future__ import annotations

import io
import string
from collections.abc import Callable
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager

MM_PER_INCH = 25.4
FONT_PT = 7.5
LINE_MM = 3.3
LETTER_MM = 1.35
DPI = 600
# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")


def style() -> Any:
    """Journals want sans-serif lettering, embedded as TrueType so that it can be edited."""
    installed = set(fontManager.get_font_names())
    usual = [name for name in ("Arial", "Helvetica", "Liberation Sans") if name in installed]
    settings: Any = {
        "font.family": [*usual[:1], "DejaVu Sans", "sans-serif"],
        "font.size": FONT_PT,
        "axes.titlesize": FONT_PT,
        "axes.linewidth": 0.5,
        "axes.labelpad": 2,
        "lines.linewidth": 0.9,
        **{f"{axis}tick.major.{k}": x for axis in "xy" for k, x in (("size", 2), ("width", 0.5))},
        **{f"{axis}tick.major.pad": 1.5 for axis in "xy"},
        "pdf.fonttype": 42,
        "svg.fonttype": "none",
        "savefig.bbox": None,
        "figure.autolayout": False,
        "figure.constrained_layout.use": False,
        "text.parse_math": False,
        "text.usetex": False,
    }
    return rc_context(settings)


class Sheet(Figure):
    """Places count in mm from the top left corner. caption: what was drawn, in sentences."""

    def __init__(self, width_mm: float, height_mm: float) -> None:
        size = width_mm / MM_PER_INCH, height_mm / MM_PER_INCH
        super().__init__(size, facecolor="white")
        self.width_mm, self.height_mm = width_mm, height_mm
        self.caption = ""
        self._letters = iter(string.ascii_lowercase)

    def axes_at(self, left: float, top: float, width: float, height: float, name: str) -> Axes:
        x, y = self._share(left, top + height)
        return self.add_axes((x, y, width / self.width_mm, height / self.height_mm), label=name)

    def write(self, left: float, top: float, text: str, **options: Any) -> None:
        self.text(*self._share(left, top), text, **options)

    def letter(self, top: float) -> str:
        """Mark the next part of the figure."""
        letter = next(self._letters)
        self.write(0.3, top, letter, va="top", weight="bold", size=FONT_PT + 1.5)
        return f"({letter})"

    def savefig(self, fname: Any, **options: Any) -> None:
        with style():
            super().savefig(fname, **{"dpi": DPI, **options})

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png", dpi=150)
        return buffer.getvalue()

    def _share(self, left: float, top: float) -> tuple[float, float]:
        return left / self.width_mm, 1 - top / self.height_mm


# A band across the sheet: its height, and what draws it from a given top and gives its caption.
Band = tuple[float, Callable[[Sheet, float], str]]
