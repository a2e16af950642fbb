"""The band of a figure that shows a sweep of two keys."""

from __future__ import annotations

from matplotlib.patches import Rectangle

from mocoexp.report.heat_maps import HeatMap
from mocoexp.report.paper.labels import Labels
from mocoexp.report.paper.sheet import FONT_PT, LETTER_MM, Band, Sheet

CELL_MM = (6.5, 20.0)
ABOVE_MM, BELOW_MM, BAR_MM = 5.0, 9.0, 19.0


def heat_band(heat: HeatMap, labels: Labels, width_mm: float) -> Band:
    height = max(CELL_MM[0] * len(heat.rows), 22)
    rows, columns = ([labels.value(text) for text in texts] for texts in (heat.rows, heat.columns))
    left = 9 + LETTER_MM * max(map(len, rows))
    width = min(CELL_MM[1] * len(columns), width_mm - left - BAR_MM)
    left += (width_mm - left - width - BAR_MM) / 2
    longest = LETTER_MM * max(map(len, columns))
    is_crowded = longest > width / len(columns) - 1

    def draw(sheet: Sheet, top: float) -> str:
        axes = sheet.axes_at(left, top + ABOVE_MM, width, height, "heat map")
        for cell, setting in heat.cells.items():
            y, x = heat.rows.index(cell[0]), heat.columns.index(cell[1])
            fill, ink = heat.colours(cell)
            axes.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, fc=fill, ec="white", lw=0.5))
            text, weight = heat.metric.show(setting.mean), "bold" if cell == heat.best else "normal"
            size = FONT_PT * min(1, width / len(columns) / (1.2 * LETTER_MM * len(text)))
            axes.text(x, y, text, color=ink, ha="center", va="center", weight=weight, size=size)
        axes.set(xlim=(-0.5, len(columns) - 0.5), ylim=(len(rows) - 0.5, -0.5))
        axes.set(ylabel=labels.key(heat.keys[0]), xlabel=labels.key(heat.keys[1]))
        axes.set_xticks(range(len(columns)), columns, rotation=90 * is_crowded)
        axes.set_yticks(range(len(rows)), rows)
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)
        axes.set_title(labels.method(heat.method), pad=3)
        bar = sheet.axes_at(left + width + 2, top + ABOVE_MM, 2, height, "colour bar")
        sheet.colorbar(heat.scale, bar, label=labels.metric(heat.metric))
        bar.ticklabel_format(useOffset=False)
        n_subjects = len(heat.cells[heat.best].samples)
        text = f"{labels.metric(heat.metric)}, of {labels.method(heat.method)}"
        text += f", as the mean over {n_subjects} subjects" * (n_subjects > 1)
        text += f", at the best {' and '.join(map(labels.key, heat.others))}" * bool(heat.others)
        return f"{sheet.letter(top)} {text}. The best value is in bold."

    return ABOVE_MM + height + BELOW_MM + longest * is_crowded, draw
