"""The metrics of a finished reconstruction."""

from __future__ import annotations

import logging
import math
from pathlib import Path

import torch

from mocoexp.analysis.findings import analyse
from mocoexp.analysis.heldout import score_heldout
from mocoexp.analysis.masks import MEASUREMENTS
from mocoexp.analysis.scores import score_series
from mocoexp.analysis.store import Findings
from mocoexp.data.scan import Truth
from mocoexp.models.result import Result
from mocoexp.pipeline.config.settings import Settings
from mocoexp.pipeline.run.halves import half_fits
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
    """The finite metrics, and all that the analysis found and wrote to analysis.h5."""
    log.info("Scoring the result")
    metrics: dict[str, float] = {}
    if settings["dataset"].get("holdout"):
        data.to(device)
        scores = score_heldout(result.movie.to(device), data)
        scores.save(folder)
        metrics |= scores.metrics()
        result.movie.cpu()
        data.to(torch.device("cpu"))
    if not settings["analysis"]:
        if truth is not None and truth.images.shape == result.shape:
            metrics |= score_series(result, truth.images)
        elif truth is not None:
            log.warning("No PSNR: the truth is %s, the run %s.", truth.images.shape, result.shape)
        return _finite(metrics), Findings()
    belt, ecg_s = (None if x is None else x.cpu().numpy() for x in (data.belt, data.ecg_s))
    findings = analyse(
        result.movie,
        result.encoded,
        truth,
        belt,
        ecg_s=ecg_s,
        data=data.to(torch.device("cpu")),
        half_fits=half_fits(settings, folder),
        folder=folder / MEASUREMENTS,
        drawn=result.drawn,
        **settings["analysis"],
    )
    findings.pictures |= data.pictures
    findings.notes += data.corrections
    findings.save(folder / "analysis.h5")
    return _finite(metrics | findings.metrics), findings


def _finite(metrics: dict[str, float]) -> dict[str, float]:
    return {name: float(x) for name, x in metrics.items() if math.isfinite(x)}
