"""Measuring a finished run again or further, without fitting it again."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from omegaconf import OmegaConf

from mocoexp.analysis.findings import analyse_further, check_settings
from mocoexp.analysis.masks import MEASUREMENTS
from mocoexp.analysis.store import Findings
from mocoexp.errors import InputError
from mocoexp.models.result import Result
from mocoexp.pipeline.config.building import build
from mocoexp.pipeline.config.composing import as_config, parse, plain_errors, resolve
from mocoexp.pipeline.config.settings import Settings, flatten
from mocoexp.pipeline.run.dataset import read_truth
from mocoexp.pipeline.run.folder import RunFolder, read_record, read_settings
from mocoexp.pipeline.run.halves import half_runs
from mocoexp.pipeline.run.reopening import prepared_again
from mocoexp.pipeline.run.running import run_settings
from mocoexp.pipeline.run.scoring import score
from mocoexp.tracking.base import RunInfo, Tracker
from mocoexp.tracking.journal import Journal

# These keys of `analysis` need only the result. The others need the scan, and measure all again.
FURTHER = ("follow", "cycles", "phases", "views")
ALSO_ALLOWED = ("dataset.path", "cache_dir")


def measure(path: Path, overrides: Sequence[str], track: bool = False) -> Findings:
    """Add to the run in `path` what the overrides of `analysis` ask for, and return that.

    Its config.yaml stays as it is; run.json keeps the keys of `analysis` under "measured".
    track: also log to the tracker that the run used.
    """
    if not path.is_dir() or read_record(path).get("status") != "finished":
        raise InputError(f"{path} holds no finished run. Give the folder of one.")
    folder, result = RunFolder(path.absolute()), Result.open(path)
    with folder.locked():
        settings, asked = _with_overrides(folder, overrides)
        is_further = bool(asked) and asked.keys() <= set(FURTHER)
        keys = _only(asked, settings["analysis"]) if is_further else settings["analysis"]
        check_settings(result.encoded, **keys)
        if "follow" in asked and result.movie.motion is None:
            raise InputError(
                f"{folder.record.get('method')} has no fields to follow tissue by. Use a method "
                "that has, such as moco_joint."
            )
        if damaged := folder.damaged_result() or folder.damaged_scores():
            raise InputError(f"{damaged} is damaged. The command that made the run mends it.")
        earlier = folder.read_metrics()
        warnings = folder.record.get("warnings", [])
        if is_further:
            findings = _measure_further(folder.path, result, keys)
            metrics = findings.metrics
        else:
            # A figure or a doubt that does not arise this time must not stay from the last.
            with suppress(InputError):
                stale = Findings.open(folder.path / "analysis.h5")
                earlier = {name: x for name, x in earlier.items() if name not in stale.metrics}
                warnings = [sentence for sentence in warnings if sentence not in stale.warnings]
            metrics, findings = _measure_again(folder, result, settings)
        folder.write_json("metrics.json", earlier | metrics)
        warnings = list(dict.fromkeys(warnings + findings.warnings))
        folder.update(measured=settings["analysis"], warnings=warnings)
        _log(folder, settings, findings, earlier | metrics, track)
    return findings


def _with_overrides(
    folder: RunFolder, overrides: Sequence[str]
) -> tuple[Settings, dict[str, Collection[str]]]:
    """The settings, and the keys of `analysis` that were given, each with the names under it."""
    settings = read_settings(folder.path)
    settings["analysis"] = folder.record.get("measured", settings["analysis"])
    config = as_config(settings)
    asked: dict[str, Any] = {}
    for item in parse(overrides):
        key = item.key_or_group
        group, name, within, *_ = [*key.split("."), "", ""]
        is_known = (group == "analysis" and name) or key in ALSO_ALLOWED
        if not is_known or item.is_sweep_override() or item.is_delete():
            raise InputError(
                f"measure takes single values of keys under analysis, and of "
                f"{' and '.join(ALSO_ALLOWED)}; not {item.input_line}."
            )
        with plain_errors():
            OmegaConf.update(config, key, item.value(), merge=False)
        if group == "analysis":
            asked.setdefault(name, []).append(within)
    return resolve(config), asked


def _only(asked: dict[str, Collection[str]], keys: dict[str, Any]) -> dict[str, Any]:
    """The keys without the tissue that was followed before. Cycles and views go together."""
    names = asked.get("follow", ())
    follow = {n: x for n, x in keys.get("follow", {}).items() if n in names or "" in names}
    shown = () if asked.keys() == {"follow"} else FURTHER
    return {key: keys[key] for key in shown if key in keys} | {"follow": follow}


def _measure_further(path: Path, result: Result, keys: dict[str, Any]) -> Findings:
    earlier = Findings.open(path / "analysis.h5")
    found = analyse_further(earlier, result.movie, result.encoded, path / MEASUREMENTS, **keys)
    earlier.update(found)
    earlier.save(path / "analysis.h5")
    return found


def _measure_again(
    folder: RunFolder, result: Result, settings: Settings
) -> tuple[dict[str, float], Findings]:
    with prepared_again(folder.path, settings, result, folder.path) as data:
        for half, half_folder in half_runs(settings, folder.path):
            run_settings(half, half_folder)
        truth = read_truth(data.folder.parent)
        return score(result, data, truth, settings, folder.path, torch.device("cpu"))


def _log(
    folder: RunFolder,
    settings: Settings,
    findings: Findings,
    metrics: dict[str, float],
    track: bool,
) -> None:
    tracker = build(settings["tracker"], "tracker") if track else Tracker()
    journal, record = Journal(folder.path, tracker, settings["monitor"]["pictures"]), folder.record
    journal.start(
        RunInfo(folder.path, record["id"], record.get("sweep"), settings, flatten(settings))
    )
    try:
        journal.add_findings(findings)
        journal.warnings(findings.warnings)
        journal.metrics(metrics)
    finally:
        journal.finish(True)
