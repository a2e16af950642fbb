"""The two further runs behind error bars: the same method, on each half of the readouts."""

from __future__ import annotations

import copy
from pathlib import Path
from typing import TYPE_CHECKING

from mocoexp.errors import InputError
from mocoexp.pipeline.config.hashing import digest
from mocoexp.pipeline.config.settings import Settings, identity

if TYPE_CHECKING:
    from mocoexp.models.movie import Movie

# Hidden, so that a report does not rank them among the runs.
HALVES = ".halves"


def half_runs(settings: Settings, folder: Path) -> list[tuple[Settings, Path]]:
    """The settings and the folder of each half; none unless `analysis.halves` asks for them."""
    if settings["analysis"].get("halves") not in (True, 1):
        return []
    if settings["prepare"].get("half") is not None:
        raise InputError("analysis.halves sets prepare.half itself. Leave one of the two out.")
    runs = []
    for half in (0, 1):
        own = copy.deepcopy(settings)
        own["prepare"]["half"] = half
        own["analysis"], own["export"] = {"lungs": {"enabled": False}}, []
        own["tracker"] = {"_target_": "mocoexp.Tracker"}
        own["monitor"]["pictures"] = False
        runs.append((own, folder / HALVES / f"{half}-{digest(identity(own))[:8]}"))
    return runs


def half_fits(settings: Settings, folder: Path) -> list[Movie]:
    """The movies of `half_runs`, which must have finished."""
    from mocoexp.models.result import Result

    return [Result.open(path).movie for _, path in half_runs(settings, folder)]
