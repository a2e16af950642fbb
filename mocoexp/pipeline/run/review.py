"""What a run found wrong with its scan, and its reasons to doubt its own result."""

from __future__ import annotations

import json
from collections.abc import Iterable
from pathlib import Path

from mocoexp.models.result import Result
from mocoexp.pipeline.run.fitting import WARNINGS
from mocoexp.prepare.acquisition import Acquisition


def gather_warnings(result: Result, data: Acquisition, stage_folders: Iterable[Path]) -> list[str]:
    """Those of the scan, then those of each stage. Each stands once."""
    sentences = list(data.warnings)
    for folder in stage_folders:
        sentences += json.loads((folder / WARNINGS).read_text())
    return list(dict.fromkeys(sentences))
