"""The metric over the grid of two swept keys, for the page and for a figure alike."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_hex

from mocoexp.report.charts import natural
from mocoexp.report.comparison import Comparison, Setting
from mocoexp.report.metrics import Metric

MAX_VALUES = 12


@dataclass(frozen=True)
class HeatMap:
    """keys: down and across. cells: by their values as typed, the best setting first.

    others: further keys that were swept; each cell has the best over them.
    """

    method: str
    metric: Metric
    keys: tuple[str, str]
    rows: list[str]
    columns: list[str]
    cells: dict[tuple[str, str], Setting]
    others: list[str]

    @property
    def best(self) -> tuple[str, str]:
        return next(iter(self.cells))

    @property
    def scale(self) -> ScalarMappable:
        """Brighter is better."""
        means = [setting.mean for setting in self.cells.values()]
        colours = colormaps["viridis" if self.metric.sign > 0 else "viridis_r"]
        return ScalarMappable(Normalize(min(means), max(means)), colours)

    def colours(self, cell: tuple[str, str]) -> tuple[str, str]:
        """Of a cell, and of the text on it."""
        red, green, blue, _ = self.scale.to_rgba(self.cells[cell].mean)  # type: ignore[arg-type]
        is_bright = 0.3 * red + 0.6 * green + 0.1 * blue > 0.5
        return to_hex((red, green, blue)), "#000000" if is_bright else "#ffffff"


def heat_maps(comparison: Comparison, keys: Sequence[str] | None = None) -> list[HeatMap]:
    """One for each method that was swept over these two keys, or else over exactly two."""
    found = []
    ranked = [setting for setting in comparison.settings if setting.ranked]
    for method in dict.fromkeys(setting.method for setting in ranked):
        settings = [setting for setting in ranked if setting.method == method]
        values = {
            key: {s.runs[0].shown(key): s.runs[0].settings.get(key) for s in settings}
            for key in comparison.setting_keys
        }
        swept = [key for key in values if len(values[key]) > 1]
        # The key with more values goes across.
        pair = keys or sorted(swept, key=lambda key: len(values[key]))
        if len(pair) != 2 or not {*pair} <= {*swept} or comparison.metric is None:
            continue
        rows, columns = (sorted(values[k], key=lambda x: natural(values[k][x])) for k in pair)
        cells: dict[tuple[str, str], Setting] = {}
        for setting in settings:
            down, across = map(setting.runs[0].shown, pair)
            cells.setdefault((down, across), setting)
        # A search leaves no grid.
        is_grid = 2 * len(cells) > len(rows) * len(columns) and len(columns) <= MAX_VALUES
        if keys or is_grid:
            others = [key for key in swept if key not in pair]
            metric = comparison.metric
            found.append(HeatMap(method, metric, (pair[0], pair[1]), rows, columns, cells, others))
    return found
