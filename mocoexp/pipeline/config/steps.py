"""One stage of a run, as its config describes it."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytorch_lightning as pl

from mocoexp.errors import InputError
from mocoexp.pipeline.config.building import build
from mocoexp.pipeline.config.hashing import content_digest
from mocoexp.stages.base import Stage

if TYPE_CHECKING:
    from mocoexp.stages.learned.scan_lists import ScanLists


@dataclass(frozen=True)
class PlannedStage:
    """One stage of a run.

    sources: for each model that it takes, the name of the earlier step that gives it.
    recipe: a digest of its settings, files and code; `keys_of` adds the data and the sources.
    lists: the other scans that it trains on.
    files: the digest of each file or folder that it reads, as the recipe has it.
    """

    name: str
    node: dict[str, Any]
    callbacks: dict[str, dict[str, Any]]
    sources: dict[str, str]
    gives: tuple[str, ...]
    needs_time_order: bool
    recipe: str
    reads_scan: bool = True
    lists: ScanLists | None = None
    files: dict[Path, str] = field(default_factory=dict)

    def make_stage(self) -> Stage:
        return build(self.node, f"stage.{self.name}")

    def check_files(self) -> None:
        """Once the stage has read them. Its result would be kept under the old content's key."""
        for path, planned in self.files.items():
            if content_digest([path]) != planned:
                raise InputError(
                    f"{path}, which the stage {self.name} reads, has changed since the run began. "
                    "Give the command again."
                )

    def make_callbacks(self) -> list[pl.Callback]:
        return [build(node, where) for where, node in self.callbacks.items()]
