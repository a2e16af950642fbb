"""The metrics of a finished reconstruction."""

from __future__ import annotations

import logging
import math
from pathlib import Path

import torch

from mocoexp.analysis.findings import analyse
from mocoexp.analysis.heldout import heldout_error
from mocoexp.analysis.store import Findings
from mocoexp.data.scan import Truth
from mocoexp.models.result import Result
from mocoexp.pipeline.config.settings import Settings
from mocoexp.prepare.acquisition import Acquisition

log = logging.getLogger(__name__)


def score(
    result: Result,
    data: Acquisition,
    truth: Truth | None,
    settings: Settings,
    folder: Path,
    device: torch.device,
) -> tuple[dict[str, float], Findings]:
    """Write analysis.h5. Returns the finite metrics, and all that the analysis found."""
    log.info("Scoring the result")
    metrics = {}
    if settings["dataset"].get("holdout"):
        data.to(device)
        metrics["heldout_error"] = heldout_error(result.movie.to(device), data)
        result.movie.cpu()
        data.to(torch.device("cpu"))
    belt = None if data.belt is None else data.belt.cpu().numpy()
    findings = analyse(result.movie, result.geometry, truth, belt, **settings["analysis"])
    findings.pictures |= getattr(data, "pictures", {})
    findings.save(folder / "analysis.h5")
    metrics |= findings.metrics
    return {name: float(x) for name, x in metrics.items() if math.isfinite(x)}, findings
