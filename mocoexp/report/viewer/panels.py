"""Which runs the viewer shows, and what it calls them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

from mocoexp.errors import InputError
from mocoexp.models.result import load
from mocoexp.report.comparison import Comparison
from mocoexp.report.output import check_finished
from mocoexp.report.paper.choosing import choose_runs, truth_for
from mocoexp.report.paper.labels import Labels
from mocoexp.report.runs import find_runs
from mocoexp.report.series import as_series, open_series
from mocoexp.report.viewer.volumes import Panel

# A browser gives a page at most 16 WebGL canvases.
MAX_PANELS = 12


def open_panels(
    paths: Sequence[Path],
    show: Sequence[str] = (),
    subject: str | None = None,
    labels: Mapping[str, str] | None = None,
    with_truth: bool = True,
) -> list[Panel]:
    """paths: runs or folders above them; or files, each a result or a .npy array of frames."""
    files = [path for path in paths if path.is_file()]
    folders = [path for path in paths if path not in files]
    panels = _of_runs(folders, show, subject, labels, with_truth) if folders else []
    for path in sorted(files, key=lambda path: path.suffix == ".npy"):
        source = path if path.suffix == ".npy" else load(path)
        known = [panel.geometry for panel in panels]
        panels.append(Panel(str(path), as_series(str(path), source, known)))
    if len(panels) > MAX_PANELS:
        raise InputError(f"The viewer shows at most {MAX_PANELS} series, not {len(panels)}.")
    if len({len(panel.geometry.matrix) for panel in panels}) > 1:
        raise InputError("Some of these runs are 2D and some are 3D. View each kind by itself.")
    return panels


def _of_runs(
    folders: Sequence[Path],
    show: Sequence[str],
    subject: str | None,
    labels: Mapping[str, str] | None,
    with_truth: bool,
) -> list[Panel]:
    """Runs that are given one by one are all shown; of a sweep, those that a figure would show."""
    found = find_runs(folders)
    comparison = Comparison(found)
    check_finished(comparison)
    names = Labels(comparison, labels)
    if all((folder / "run.json").exists() for folder in folders) and not (show or subject):
        setting_of = {run: setting for setting in comparison.given for run in setting.runs}
        chosen = {run: setting_of[run] for run in found if run in setting_of}
    else:
        chosen = choose_runs(comparison, names, show, subject)
    runs, series = list(chosen), open_series(list(chosen))
    panels = []
    for run, one in zip(runs, series, strict=True):
        title = names.setting(chosen[run])
        panels.append(Panel(title + f" ({run.name})" * (run.name != title), one, run.warnings))
    is_one_scan = len({run.scan for run in runs}) == 1
    if with_truth and is_one_scan and (truth := truth_for(runs, series)):
        panels.insert(0, Panel(names.given.get("truth", "truth"), truth))
    return panels
