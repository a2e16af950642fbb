"""The bands of a figure that show images: a frame, its error, an x-t profile, and curves."""

from __future__ import annotations

import textwrap
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from mocoexp.report.paper.cuts import Cuts, Point
from mocoexp.report.paper.sheet import COLOURS, LETTER_MM, LINE_MM, Band, Sheet

LEFT_MM, GAP_MM, AXIS_MM, CURVES_MM = 5.0, 0.8, 7.5, 28.0
INSET_SHARE = 0.42
ZOOM_COLOUR, LINE_COLOUR, REGION_COLOUR = "#ffd23f", "#4fd6ff", "#ff7ad9"
OUTLINED = [withStroke(linewidth=0.7, foreground="black")]


@dataclass
class ImageBands:
    """A column for each series of `cuts`, under its title and its score.

    reference: what the first column is called, if errors are against it.
    zoom, line: points of `cuts`, or None to leave that out. regions: their weights, by name.
    white, error_max: the ends of the scales, where bright tissue is 1.
    """

    cuts: Cuts
    titles: list[str]
    scores: list[str]
    reference: str | None
    frame: int
    zoom: Point | None
    magnification: float
    line: tuple[Point, Point] | None
    regions: dict[str, np.ndarray]
    white: float
    error_max: float | None
    width_mm: float = field(init=False)

    def bands(self, parts: Collection[str], width_mm: float) -> list[Band]:
        self.width_mm, gap = width_mm, 2 * GAP_MM
        n_lines = max(len(lines) for lines in self._headings()) + any(self.scores)
        wanted = {
            "images": (n_lines * LINE_MM + 2 * GAP_MM + self._height + gap, self._draw_images),
            "error": (self._height + gap, self._draw_errors),
            "profile": (self._profile_height + AXIS_MM + gap, self._draw_profiles),
            "curves": (
                CURVES_MM + AXIS_MM + LINE_MM * (1 + self._legend_rows) + 3,
                self._draw_curves,
            ),
        }
        return [band for name, band in wanted.items() if name in parts]

    @property
    def _width(self) -> float:
        return (self.width_mm - LEFT_MM) / len(self.titles) - GAP_MM

    @property
    def _height(self) -> float:
        return self._width * self.cuts.plane.extent[0] / self.cuts.plane.extent[1]

    @property
    def _profile_height(self) -> float:
        return 0.7 * min(self._height, self._width)

    @property
    def _legend_columns(self) -> int:
        return max(
            1, int((self.width_mm - LEFT_MM) / (max(map(len, self.titles)) * LETTER_MM + 11))
        )

    @property
    def _legend_rows(self) -> int:
        return -(-len(self.titles) // self._legend_columns)

    @property
    def _time(self) -> tuple[float, str]:
        """The length of a frame, and the label of an axis of time."""
        frame_s = self.cuts.geometry.frame_s
        return (frame_s, "Time, s") if frame_s else (1, "Frame")

    def _headings(self) -> list[list[str]]:
        length = max(6, int(self._width / LETTER_MM))
        return [
            [piece for line in title.split("\n") for piece in textwrap.wrap(line, length)]
            for title in self.titles
        ]

    def _left(self, column: int) -> float:
        return LEFT_MM + column * (self._width + GAP_MM)

    def _begin(self, sheet: Sheet, top: float, height: float, name: str) -> str:
        sheet.write(LEFT_MM - 0.8, top + height / 2, name, rotation=90, ha="right", va="center")
        return sheet.letter(top)

    def _picture(self, axes: Axes, values: np.ndarray, colours: str, highest: float) -> None:
        # Voxels are drawn as they are: smoothing would hide what a reviewer looks for.
        axes.imshow(values, colours, vmin=0, vmax=highest, aspect="auto", interpolation="nearest")
        axes.set(xticks=[], yticks=[], autoscale_on=False)
        axes.spines[:].set_visible(False)

    def _draw_images(self, sheet: Sheet, top: float) -> str:
        cuts, headings = self.cuts, self._headings()
        below_titles = top + GAP_MM + LINE_MM * max(map(len, headings))
        top = below_titles + LINE_MM * any(self.scores) + GAP_MM
        for column, images in enumerate(cuts.images):
            middle = self._left(column) + self._width / 2
            for row, text in enumerate(reversed(headings[column])):
                sheet.write(middle, below_titles - 0.6 - row * LINE_MM, text, ha="center")
            sheet.write(middle, top - GAP_MM - 0.6, self.scores[column], ha="center", color="0.35")
            axes = sheet.axes_at(self._left(column), top, self._width, self._height, "image")
            self._picture(axes, images[self.frame], "gray", self.white)
            inset_is_left = self._draw_inset(axes, images[self.frame], is_marked=column == 0)
            if column == 0:
                self._draw_marks(axes)
                self._draw_scale_bar(axes, on_the_left=not inset_is_left)
        frame_s, plane = cuts.geometry.frame_s, cuts.plane
        when = f"{(self.frame + 0.5) * frame_s:.3g} s" if frame_s else f"Frame {self.frame}"
        where = "" if plane.across is None else f" of slice {cuts.index} ({plane.name})"
        text = f"Frame {self.frame}{where}, in one window, after one gain for each series."
        if self.zoom:
            box = f"the box around voxel {cuts.voxel(self.zoom)}"
            text += f" Insets show {box}, {self.magnification:g} times enlarged."
        text += " Scores are of the whole series." * any(self.scores)
        return f"{self._begin(sheet, top, self._height, when)} {text}"

    def _draw_inset(self, axes: Axes, image: np.ndarray, is_marked: bool) -> bool:
        """In the corner furthest from what it shows. Returns whether that is on the left."""
        if self.zoom is None:
            return False
        shape, sides = np.array(image.shape), np.array([self._height, self._width])
        shares = INSET_SHARE * sides.min() / sides
        size = shares * shape / self.magnification
        first = np.clip(self.zoom - size / 2, -0.5, shape - 0.5 - size)
        is_top, is_left = np.array(self.zoom) > shape / 2
        corner = (0 if is_left else 1 - shares[1], 1 - shares[0] if is_top else 0)
        inset = axes.inset_axes((*corner, shares[1], shares[0]))
        self._picture(inset, image, "gray", self.white)
        inset.set(xlim=(first[1], first[1] + size[1]), ylim=(first[0] + size[0], first[0]))
        inset.spines[:].set(visible=True, color=ZOOM_COLOUR, linewidth=0.6)
        if is_marked:
            box = Rectangle((first[1], first[0]), size[1], size[0], fill=False, linewidth=0.6)
            axes.add_patch(box).set_edgecolor(ZOOM_COLOUR)
        return bool(is_left)

    def _draw_marks(self, axes: Axes) -> None:
        if self.line:
            rows, columns = np.transpose(self.line)
            axes.plot(columns, rows, color=LINE_COLOUR, linewidth=0.6, dashes=(4, 3))
        for number, weights in enumerate(self.regions.values(), 1):
            fine = np.pad(weights / weights.max(), 1).repeat(8, 0).repeat(8, 1)
            rows, columns = ((np.arange(n) + 0.5) / 8 - 1.5 for n in fine.shape)
            axes.contour(columns, rows, fine, [0.5], colors=REGION_COLOUR, linewidths=0.6, zorder=6)
            rows, columns = np.nonzero(weights)
            place = columns.mean(), rows.min() - 0.5
            options = {"color": REGION_COLOUR, "path_effects": OUTLINED, "zorder": 6}
            axes.text(*place, str(number), options, ha="center", va="bottom", clip_on=True)

    def _draw_scale_bar(self, axes: Axes, on_the_left: bool) -> None:
        width = self.cuts.plane.extent[1]
        length = _round_below(width / 4)
        text = f"{length:g} {'mm' if self.cuts.geometry.voxel_mm else 'voxels'}"
        start = 0.05 if on_the_left else 0.95
        end = start + length / width * (1 if on_the_left else -1)
        height = 1.2 / self._height
        options = {"color": "white", "transform": axes.transAxes}
        bar = {"linewidth": 1.5, "solid_capstyle": "butt", "label": "scale bar"}
        axes.add_line(Line2D([start, end], [height, height], **options, **bar))  # type: ignore
        side = "left" if on_the_left else "right"
        axes.text(start, 1.4 * height, text, options, ha=side, va="bottom", path_effects=OUTLINED)

    def _draw_errors(self, sheet: Sheet, top: float) -> str:
        frames = self.cuts.images[:, self.frame]
        errors = 100 * np.abs(frames[1:] - frames[0])
        highest = 100 * (self.error_max or 0) or 5 * np.ceil(np.percentile(errors, 99.5) / 5) or 5
        for column, error in enumerate(errors, 1):
            axes = sheet.axes_at(self._left(column), top, self._width, self._height, "error")
            self._picture(axes, error, "inferno", highest)
        # The reference has no error, so the colour bar takes its place.
        bar = sheet.axes_at(self._left(1) - 3.5, top + 1.5, 2, self._height - 3, "colour bar")
        label, ticks = "% of bright tissue", MaxNLocator(5, steps=[1, 2, 5, 10])
        sheet.colorbar(axes.images[0], bar, location="left", label=label, ticks=ticks)
        name = "Error" if self.reference == "the truth" else "Difference"
        letter = self._begin(sheet, top, self._height, name)
        return f"{letter} The absolute difference of that frame's magnitude from {self.reference}."

    def _draw_profiles(self, sheet: Sheet, top: float) -> str:
        assert self.line is not None
        height, (step, label) = self._profile_height, self._time
        for column, profile in enumerate(self.cuts.profiles(*self.line)):
            axes = sheet.axes_at(self._left(column), top, self._width, height, "profile")
            self._picture(axes, profile, "gray", self.white)
            n_points, n_frames = profile.shape
            axes.images[0].set_extent((0, n_frames * step, n_points, 0))
            axes.set(xlim=(0, n_frames * step), ylim=(n_points, 0), xlabel=label)
            # A tick at the right end would run into the next panel's zero.
            ticks = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(0, n_frames * step)
            axes.set_xticks([tick for tick in ticks if tick < 0.87 * n_frames * step])
            now = (self.frame + 0.5) * step
            axes.plot(now, 0, marker=7, color=LINE_COLOUR, markersize=3.5, clip_on=False)
        start, end = map(self.cuts.voxel, self.line)
        return (
            f"{self._begin(sheet, top, height, 'x-t profile')} The dashed line, from voxel {start} "
            f"to {end}, over time. The triangle marks the frame."
        )

    def _draw_curves(self, sheet: Sheet, top: float) -> str:
        letter, (step, label) = sheet.letter(top), self._time
        left, gap = LEFT_MM + 6, 9
        width = (self.width_mm - GAP_MM - 2 - left + gap) / len(self.regions) - gap
        times = (np.arange(self.cuts.images.shape[1]) + 0.5) * step
        for index, (name, weights) in enumerate(self.regions.items()):
            place = left + index * (width + gap), top + LINE_MM + 1
            axes = sheet.axes_at(*place, width, CURVES_MM, "curves")
            curves = np.tensordot(self.cuts.images, weights / weights.sum(), 2)
            for column, curve in enumerate(curves):
                turn, colour = divmod(column - bool(self.reference), len(COLOURS))
                look = {"color": COLOURS[colour], "linestyle": ("-", "-.", ":")[turn % 3]}
                look = look if turn >= 0 else {"color": "black", "linestyle": "--"}
                axes.plot(times, curve, **look, zorder=3 if turn < 0 else 2)  # type: ignore
            axes.set(xlabel=label, xlim=(0, times[-1] + step / 2))
            axes.set_ylabel("" if index else "Signal / bright tissue")
            axes.set_title(f"{index + 1}: {name}", pad=3)
            axes.spines[["top", "right"]].set_visible(False)
        bottom = top + LINE_MM + 1 + CURVES_MM + AXIS_MM
        sheet.legend(
            axes.lines,
            [title.replace("\n", ", ") for title in self.titles],
            loc="upper center",
            bbox_to_anchor=(0.5, 1 - bottom / sheet.height_mm),
            ncols=self._legend_columns,
            frameon=False,
            borderaxespad=0,
            labelspacing=0.2,
        )
        return f"{letter} The mean magnitude in the numbered regions of the slice."


def _round_below(limit: float) -> float:
    """The greatest of 1, 2, 5, 10, 20 and so on that is no more than `limit`."""
    power = 10.0 ** np.floor(np.log10(limit))
    return float(power * max(step for step in (1, 2, 5) if step * power <= limit * (1 + 1e-9)))
