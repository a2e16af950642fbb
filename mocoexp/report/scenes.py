"""The runs whose images are shown, grouped by the data that they share."""

from __future__ import annotations

import logging
from collections import Counter
from dataclasses import dataclass, field

from mocoexp.analysis.store import Findings, Preview
from mocoexp.errors import InputError
from mocoexp.report.comparison import Comparison
from mocoexp.report.runs import Run

log = logging.getLogger(__name__)

DEFAULT_N_SHOWN = 8


@dataclass(frozen=True)
class Panel:
    """One moving picture. `leads` marks the truth and the best run of each method."""

    title: str
    caption: str
    preview: Preview
    leads: bool
    run: Run | None = None
    found: Findings | None = None


@dataclass
class Scene:
    """Panels of the same slices and frames. The truth, where it is known, comes first."""

    title: str
    frame_s: float | None
    panels: list[Panel] = field(default_factory=list)

    @property
    def has_truth(self) -> bool:
        return self.panels[0].run is None

    def brightness(self, panel: Panel) -> float:
        """What a panel's pixels are multiplied by so that all share one window, white at 255."""
        return Preview.HEADROOM * panel.preview.white / self.panels[0].preview.white


def choose_scenes(comparison: Comparison, n_shown: int | None = None) -> list[Scene]:
    """The best run of each method, scan by scan, then the second best, up to `n_shown` runs."""
    runs = comparison.finished
    if n_shown is None:
        n_shown = max(DEFAULT_N_SHOWN, len({run.method for run in runs}))
    sizes = Counter(run.data_key for run in runs)
    data_order = [key for key, _ in sizes.most_common()]
    seen: Counter[tuple[str, str]] = Counter()
    places = {}
    for run in runs:
        places[run] = seen[run.data_key, run.method]
        seen[run.data_key, run.method] += 1

    of_data = [key for key in comparison.keys if key == "seed" or key.startswith("dataset.")]
    labels = {run: setting.label for setting in comparison.settings for run in setting.runs}
    scenes: dict[object, Scene] = {}
    for run in sorted(runs, key=lambda run: (places[run], data_order.index(run.data_key))):
        if n_shown <= 0 or run.folder is None:
            break
        try:
            found = Findings.open(run.folder / "analysis.h5")
        except InputError as error:
            log.warning("%s", error)
            continue
        if (preview := found.previews.get("run")) is None:
            continue
        n_shown -= 1
        # The same data can still end on another grid, when `prepare` settings differ.
        layout = (run.data_key, *(stack.images.shape for stack in preview.stacks))
        if layout not in scenes:
            title = run.label(of_data).removeprefix(run.method).strip() or "the scan"
            scenes[layout] = Scene(title, found.frame_s)
            if truth := found.previews.get("truth"):
                scenes[layout].panels.append(Panel("truth", "", truth, leads=True))
        metric, caption = comparison.metric, ""
        if metric and metric.key in run.metrics:
            caption = f"{metric.title}: {metric.show(run.metrics[metric.key])}"
        title = labels.get(run) or run.label(comparison.setting_keys)
        scenes[layout].panels.append(Panel(title, caption, preview, places[run] == 0, run, found))
    return list(scenes.values())
