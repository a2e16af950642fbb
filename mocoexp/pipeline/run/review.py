"""What a run found wrong with its scan, and its reasons to doubt its own result."""

from __future__ import annotations

import json
from pathlib import Path

from mocoexp.analysis.store import Measurements
from mocoexp.analysis.trust.fields import folding_warnings, trajectory_locked_warnings
from mocoexp.analysis.trust.leaks import leak_warnings
from mocoexp.analysis.trust.residuals import residual_warnings
from mocoexp.models.result import Result
from mocoexp.pipeline.run.fitting import WARNINGS
from mocoexp.prepare.acquisition import Acquisition


def gather_warnings(
    result: Result, data: Acquisition, stages_folder: Path, found: Measurements, method: str
) -> list[str]:
    """Those of the scan, of each stage, of the result and of its measurements. Each stands once."""
    sentences = [*data.warnings, *json.loads((stages_folder / WARNINGS).read_text())]
    sentences += trajectory_locked_warnings(result.movie, data)
    sentences += residual_warnings(result.movie, data, method)
    sentences += folding_warnings(result.movie, found.metrics.get("min_jacobian", 0.0), method)
    sentences += leak_warnings(result.movie, data)
    return list(dict.fromkeys(sentences + found.warnings))
