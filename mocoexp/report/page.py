"""The report as one HTML file that needs no network and no other file."""

from __future__ import annotations

import base64
import io
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from PIL import Image

from mocoexp.analysis.store import Findings, Stack
from mocoexp.data.atomic import atomic_path
from mocoexp.report.charts import analysis_charts, loss_curves, sweep_charts
from mocoexp.report.comparison import Comparison
from mocoexp.report.heat_maps import heat_maps
from mocoexp.report.metrics import MAIN_METRICS, Metric
from mocoexp.report.runs import warnings_of
from mocoexp.report.scenes import Panel, Scene

JPEG_BLOCK = 8
SHORTEST_DELAY_MS = 20
# Arrows are whole bytes, in these parts of a slice's side.
ARROW_STEPS = 1000


def write_page(comparison: Comparison, scenes: list[Scene], path: Path) -> None:
    runs = comparison.finished + comparison.others
    labels = {run: setting.label for setting in comparison.settings for run in setting.runs}
    leaders = [panel.run for scene in scenes[:1] for panel in scene.panels if panel.leads]
    # A warning belongs at the top if the headline or the opening pictures rest on its run.
    featured = {*leaders, *(run for best in comparison.contenders()[:1] for run in best.runs)}
    data = {
        "sweeps": sweep_charts(comparison),
        "runs": [
            {"label": f"{labels.get(run, run.method)} ({run.name})", "losses": loss_curves(run)}
            for run in runs
        ],
        "scenes": [_scene(scene) for scene in scenes],
        "arrowSteps": ARROW_STEPS,
    }
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("assets")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    metrics = [Metric(key) for key in comparison.metric_keys]
    text = environment.get_template("page.html").render(
        comparison=comparison,
        metrics=metrics,
        main_metrics=[m for m in metrics if m.key in MAIN_METRICS or m == comparison.metric],
        ticked=[run for run in leaders if run] or runs[:3],
        warnings=warnings_of(run for run in runs if run in featured),
        other_warnings=warnings_of(run for run in runs if run not in featured),
        heat_maps=heat_maps(comparison),
        data=data,
    )
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace")


def _scene(scene: Scene) -> dict[str, Any]:
    preview = scene.panels[0].preview
    return {
        "title": scene.title,
        "frames": preview.frames,
        "frameSeconds": scene.frame_s,
        "hasTruth": scene.has_truth,
        "planes": [
            dict(
                zip(
                    ("name", "slices", "height", "width"),
                    (stack.name, *stack.images.shape[1:]),
                    strict=True,
                )
            )
            for stack in preview.stacks
        ],
        "panels": [
            _panel(panel) | {"brightness": scene.brightness(panel)} for panel in scene.panels
        ],
    }


def _panel(panel: Panel) -> dict[str, Any]:
    analysis = None
    if panel.found is not None and panel.run is not None:
        analysis = {
            "charts": analysis_charts(panel.found),
            "pictures": _pictures(panel.found),
            "figures": [(key, Metric(key).show(value)) for key, value in panel.run.metrics.items()],
            "notes": [n for n in panel.found.notes if n not in panel.found.captions.values()],
        }
    return {
        "title": panel.title,
        "caption": panel.caption,
        "leads": panel.leads,
        "warnings": panel.run.warnings if panel.run else [],
        "stacks": [_stack(stack) for stack in panel.preview.stacks],
        "analysis": analysis,
    }


def _pictures(found: Findings) -> list[dict[str, Any]]:
    sources = {title: _data_uri(x) for title, x in found.rendered_pictures(strips=False).items()}
    sources |= {title: _animation_uri(*film) for title, film in found.animations.items()}
    return [
        {
            "title": title,
            "source": source,
            "caption": found.captions.get(title, ""),
            # A map with a unit has its colour bar drawn in.
            "scale": None if title in found.units else found.scales.get(title),
        }
        for title, source in sources.items()
    ]


def _stack(stack: Stack) -> dict[str, Any]:
    """One sheet of frames down and slices across, each padded to whole JPEG blocks."""
    margins = [(0, 0), (0, 0), *((0, -n % JPEG_BLOCK) for n in stack.images.shape[2:])]
    padded = np.pad(stack.images, margins, mode="edge").swapaxes(1, 2)
    n_frames, height, n_slices, width = padded.shape
    arrows = None
    if stack.arrows is not None:
        steps = np.nan_to_num(stack.arrows.astype(float) * ARROW_STEPS).round().clip(-127, 127)
        encoded = base64.b64encode(steps.astype(np.int8).tobytes()).decode()
        arrows = {"shape": stack.arrows.shape[3:], "bytes": encoded}
    sheet = _data_uri(padded.reshape(n_frames * height, n_slices * width))
    return {"source": sheet, "cell": (height, width), "arrows": arrows}


def _data_uri(pixels: np.ndarray) -> str:
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "JPEG", quality=95, optimize=True)
    return f"data:image/jpeg;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _animation_uri(pictures: np.ndarray, shown_s: float) -> str:
    first, *rest = map(Image.fromarray, pictures)
    buffer, delay_ms = io.BytesIO(), max(SHORTEST_DELAY_MS, round(1000 * shown_s))
    first.save(buffer, "WEBP", save_all=True, append_images=rest, duration=delay_ms, quality=90)
    return f"data:image/webp;base64,{base64.b64encode(buffer.getvalue()).decode()}"
