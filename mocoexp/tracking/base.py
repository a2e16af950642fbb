"""What a tracker is told."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class RunInfo:
    """The run that a tracker follows.

    id: stays the same when the run resumes.
    sweep: the name of the sweep's folder, if any.
    settings, flat_settings: the resolved config, nested and by dotted keys.
    """

    folder: Path
    id: str
    sweep: str | None
    settings: dict[str, Any]
    flat_settings: dict[str, Any]


class Tracker:
    """Receives what a run produces. This one drops it; the run's folder holds it all anyway.

    Epochs count from 1 in each stage. A method that raises switches the tracker off, and the
    reconstruction goes on.
    """

    def start(self, run: RunInfo) -> None:
        """Open the tracker's run, or take it up again."""

    def scalars(self, stage: str, epoch: int, values: Mapping[str, float]) -> None:
        """An epoch's loss terms, and whatever else the stage logged."""

    def picture(self, stage: str, name: str, epoch: int, path: Path) -> None:
        """A PNG snapshot."""

    def curves(self, stage: str, title: str, lines: Mapping[str, list[float]]) -> None:
        """A plot that a stage gives when it ends, such as its motion signals."""

    def movie(self, path: Path) -> None:
        """A GIF of the result."""

    def metrics(self, values: Mapping[str, float]) -> None:
        """The content of metrics.json."""

    def warnings(self, sentences: Sequence[str]) -> None:
        """Why the result may be wrong. It is called once, and with none for a sound scan."""

    def finish(self, succeeded: bool) -> None:
        """Close the run. Called after a failure too."""
